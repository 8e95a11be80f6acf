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
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/opencontainers/runc/libcontainer"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/procfs"
)

const (
	// socketsDir, in the node's directory, has a directory for each fork socket.
	socketsDir = "sockets"

	// maxSeeds is how many of its newest seeds a container keeps on the node.
	maxSeeds = 4

	maxQuestion     = 4096
	questionTimeout = time.Minute
)

// offer makes a fork socket for a container that the caller is about to create.
// It lasts until that container exits.
func (n *node) offer(_ context.Context, session *control.Session, r control.OfferRequest) (control.OfferReply, error) {
	as, err := parseName(r.Name, r.Scope)
	if err != nil {
		return control.OfferReply{}, err
	}
	dir := filepath.Join(n.dir, socketsDir, rand.Text())
	l, err := listenIn(dir)
	if err != nil {
		return control.OfferReply{}, errors.Join(fmt.Errorf("make a fork socket: %w", err), os.RemoveAll(dir))
	}

	ctx, cancel := context.WithCancel(n.ctx)
	n.background.Go(func() {
		defer os.RemoveAll(dir)
		n.serveForkSocket(ctx, l, control.PrepareRequest{Container: r.Container, Name: as.name, Scope: as.scope, Own: true})
	})
	session.OnClose(func() {
		n.background.Go(func() {
			defer cancel()
			awaitContainer(ctx, r.Container)
		})
	})
	return control.OfferReply{Dir: dir}, nil
}

// listenIn makes a socket for any user of the container that dir is mounted in.
func listenIn(dir string) (*net.UnixListener, error) {
	if err := errors.Join(os.MkdirAll(dir, 0o700), os.Chmod(dir, 0o755)); err != nil {
		return nil, err
	}
	return control.ListenAt(dir, control.ForkSocketFile, 0o666)
}

// awaitContainer returns once the container has no init, or ctx ends.
func awaitContainer(ctx context.Context, container control.Container) {
	c, err := libcontainer.Load(container.Root, container.ID)
	if err != nil {
		return
	}
	state, err := c.State()
	if err != nil {
		return
	}
	fd, err := unix.PidfdOpen(state.InitProcessPid, unix.PIDFD_NONBLOCK)
	if err != nil {
		return
	}
	pidfd := os.NewFile(uintptr(fd), "pidfd")
	defer pidfd.Close()
	defer context.AfterFunc(ctx, func() { pidfd.Close() })()
	if stat, err := procfs.Process(state.InitProcessPid).Stat(); err == nil && stat.StartTime() == state.InitProcessStartTime {
		_ = pollExit(pidfd)
	}
}

// serveForkSocket takes one question at a time, so that a container can keep
// nobody but itself waiting.
func (n *node) serveForkSocket(ctx context.Context, l *net.UnixListener, r control.PrepareRequest) {
	defer context.AfterFunc(ctx, func() { l.Close() })()
	var made []string
	for ctx.Err() == nil {
		conn, err := l.AcceptUnix()
		if err != nil { // Out of descriptors, or closed.
			time.Sleep(time.Millisecond)
			continue
		}
		hangUp := context.AfterFunc(ctx, func() { conn.Close() })
		answer := map[string]string{"role": "parent"}
		if answer["ref"], err = n.answerQuestion(ctx, conn, r); err != nil {
			answer = map[string]string{"error": err.Error()}
		} else if made = append(made, answer["ref"]); len(made) > maxSeeds {
			_, _ = n.reclaim(ctx, nil, control.Seed{Word: made[0]}) // It may be gone already.
			made = made[1:]
		}
		_ = conn.SetWriteDeadline(time.Now().Add(questionTimeout))
		_ = json.NewEncoder(conn).Encode(answer) // It may have gone.
		hangUp()
		conn.Close()
	}
}

func (n *node) answerQuestion(ctx context.Context, conn *net.UnixConn, r control.PrepareRequest) (string, error) {
	_ = conn.SetReadDeadline(time.Now().Add(questionTimeout))
	line, err := bufio.NewReader(io.LimitReader(conn, maxQuestion)).ReadBytes('\n')
	var question struct{ Op string }
	if err != nil && !errors.Is(err, io.EOF) || json.Unmarshal(line, &question) != nil || question.Op != "prepare" {
		return "", errors.New(`the fork socket takes one line: {"op":"prepare"}`)
	}

	raw, err := conn.SyscallConn()
	if err != nil {
		return "", err
	}
	var st unix.Stat_t
	if controlErr := raw.Control(func(fd uintptr) { err = unix.Fstat(int(fd), &st) }); controlErr != nil || err != nil {
		return "", errors.Join(controlErr, err)
	}
	reply, err := n.prepareFor(ctx, r, st.Ino)
	return reply.Ref, err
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
