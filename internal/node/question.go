package node

import (
	"bufio"
	"context"
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/ledger"
)

const (
	maxQuestion     = 4096
	questionTimeout = time.Minute

	// A fork socket takes a burst of connections at once, and then one each interval.
	questionBurst    = 16
	questionInterval = time.Second
)

// pace spreads events out. The zero value allows a whole burst.
type pace struct{ due time.Time }

// next counts an event, and returns how long the one after it must wait.
func (p *pace) next(now time.Time) time.Duration {
	if rested := now.Add(-(questionBurst - 1) * questionInterval); p.due.Before(rested) {
		p.due = rested
	}
	p.due = p.due.Add(questionInterval)
	return max(0, p.due.Sub(now))
}

// serveForkSocket takes one question at a time, so that a container can keep
// nobody but itself waiting. Its other connections stay in the kernel's backlog.
func (n *node) serveForkSocket(ctx context.Context, f *forkSocket) {
	defer context.AfterFunc(ctx, func() { _ = f.listener.SetDeadline(time.Now()) })()
	var questions pace
	for wait := time.Duration(0); sleep(ctx, wait) == nil; {
		conn, err := f.listener.AcceptUnix()
		if err != nil { // Out of descriptors, or closed.
			wait = time.Millisecond
			continue
		}
		hangUp := context.AfterFunc(ctx, func() { conn.Close() })
		answer := map[string]string{"role": "parent"}
		if answer["ref"], err = n.answerQuestion(ctx, conn, f); err != nil {
			answer = map[string]string{"error": err.Error()}
		}
		_ = conn.SetWriteDeadline(time.Now().Add(questionTimeout))
		_ = json.NewEncoder(conn).Encode(answer) // It may have gone.
		hangUp()
		conn.Close()
		wait = questions.next(time.Now())
	}
}

func (n *node) answerQuestion(ctx context.Context, conn *net.UnixConn, f *forkSocket) (string, error) {
	_ = conn.SetReadDeadline(time.Now().Add(questionTimeout))
	if err := readQuestion(conn); err != nil {
		return "", err
	}
	var st unix.Stat_t
	if err := unix.Fstat(int(ledger.Of(conn)), &st); err != nil {
		return "", err
	}
	n.steps.RLock()
	reply, err := n.prepareFor(ctx, f.Request, asker{socket: f.Dir, inode: st.Ino})
	n.steps.RUnlock()
	if err == nil {
		n.reclaimSurplus()
	}
	return reply.Ref, err
}

// readQuestion returns nil if the first line asks for a prepare.
func readQuestion(r io.Reader) error {
	const usage = `the fork socket takes one line: {"op":"prepare"}`
	line, err := bufio.NewReader(io.LimitReader(r, maxQuestion+1)).ReadBytes('\n')
	if len(line) > maxQuestion {
		return fmt.Errorf("the line has more than %d bytes; %s", maxQuestion, usage)
	}
	var question struct{ Op string }
	if err != nil && !errors.Is(err, io.EOF) || json.Unmarshal(line, &question) != nil || question.Op != "prepare" {
		return errors.New(usage)
	}
	return nil
}

// forkSocketAnswer is the fork socket's second answer, if the parent had asked.
func (c *liveChild) forkSocketAnswer() ([]byte, error) {
	if !slices.ContainsFunc(c.seed.descriptor.Sockets, func(s descriptor.Socket) bool { return s.State == descriptor.Asking }) {
		return nil, nil
	}
	var entropy [32]byte
	_, _ = rand.Read(entropy[:]) // It never fails.
	line, err := json.Marshal(struct {
		Role    string   `json:"role"`
		ID      string   `json:"id"`
		Args    []string `json:"args"`
		Env     []string `json:"env"`
		Entropy string   `json:"entropy"`
	}{"child", c.ID, c.program.Args, append([]string{}, c.program.Env...), hex.EncodeToString(entropy[:])})
	return append(line, '\n'), err
}
