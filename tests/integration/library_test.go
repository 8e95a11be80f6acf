package integration

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/runm-project/runm/internal/testbed"
	"github.com/runm-project/runm/libmitosis"
)

func TestCallWhoseContextHasEndedDoesNothing(t *testing.T) {
	node := newNode(t)
	ref := node.Prepare(node.Warm(heapBundle(t, 1)).ID)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	for range 20 {
		if err := (libmitosis.Node{Dir: node.Dir}).Reclaim(ctx, ref); !errors.Is(err, context.Canceled) {
			t.Fatalf("Reclaim gave %v", err)
		}
	}
	node.Runm("seed", "renew", ref).OK()
}

func TestRenewKeepsASeedFromExpiring(t *testing.T) {
	node, ttl := newNode(t), testbed.Scale(2*time.Second)
	library, parent := libmitosis.Node{Dir: node.Dir, Root: node.Root}, node.Warm(heapBundle(t, 1))
	renewed, err := library.Prepare(t.Context(), parent.ID, libmitosis.PrepareOptions{TTL: ttl})
	must(t, err)
	for began := time.Now(); time.Since(began) < ttl*3/2; time.Sleep(ttl / 20) { // No event marks the expiry that must not come.
		must(t, library.Renew(t.Context(), renewed))
	}
	must(t, library.Reclaim(t.Context(), renewed))
	if err := library.Renew(t.Context(), renewed); !errors.Is(err, libmitosis.ErrReclaimed) {
		t.Errorf("Renew gave %v", err)
	}
}

func TestChildPreparesItselfThroughItsForkSocket(t *testing.T) {
	node := newNode(t)
	library := libmitosis.Node{Dir: node.Dir, Root: node.Root}
	parent := node.Warm(pythonBundle(t, "holder.py"))
	ref := node.Prepare(parent.ID)

	stdin, questions, err := os.Pipe()
	must(t, err)
	defer stdin.Close()
	defer questions.Close()
	answers, stdout, err := os.Pipe()
	must(t, err)
	defer answers.Close()
	child, err := library.Fork(t.Context(), ref, libmitosis.ForkOptions{
		ForkSocket: &libmitosis.PrepareOptions{Name: "own"}, Stdin: stdin, Stdout: stdout,
	})
	must(t, errors.Join(err, stdout.Close()))
	_, err = fmt.Fprintln(questions, `(s := socket.socket(socket.AF_UNIX), s.connect("/dev/runm-fork/socket"), s.send(b'{"op":"prepare"}\n'), s.makefile().readline())[-1]`)
	must(t, err)
	var answer forkAnswer
	must(t, answers.SetReadDeadline(time.Now().Add(testbed.Patience())))
	if must(t, json.NewDecoder(answers).Decode(&answer)); answer.Role != "parent" {
		t.Fatalf("the child heard %+v", answer)
	}

	must(t, questions.Close())
	_, err = child.Wait()
	must(t, err)
	must(t, library.Reclaim(t.Context(), "own"))
	if err := library.Renew(t.Context(), answer.Ref); !errors.Is(err, libmitosis.ErrReclaimed) {
		t.Errorf("the name was not that of the child's seed: Renew gave %v", err)
	}
	eventually(t, func() error {
		if left, _ := os.ReadDir(filepath.Join(node.Dir, "sockets")); len(left) > 0 {
			return fmt.Errorf("the node still has the fork sockets %v", left)
		}
		return nil
	})
}

func TestReaderSeesAChildCloseItsOutput(t *testing.T) {
	node := newNode(t)
	ref := node.Prepare(node.Warm(pythonBundle(t, "holder.py")).ID)
	stdin, orders, err := os.Pipe()
	must(t, err)
	defer stdin.Close()
	defer orders.Close()
	out, stdout, err := os.Pipe()
	must(t, err)
	defer out.Close()
	child, err := libmitosis.Node{Dir: node.Dir, Root: node.Root}.Fork(t.Context(), ref, libmitosis.ForkOptions{Stdin: stdin, Stdout: stdout})
	must(t, errors.Join(err, stdout.Close()))

	_, err = fmt.Fprintln(orders, "os.close(1), os.read(0, 1), os._exit(7)")
	must(t, errors.Join(err, out.SetReadDeadline(time.Now().Add(testbed.Patience()))))
	if _, err := out.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Errorf("the read gave %v", err)
	}
	must(t, orders.Close())
	if status, err := child.Wait(); status != 7 || err != nil {
		t.Errorf("the child ended with %d, %v", status, err)
	}
}
