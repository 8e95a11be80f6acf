package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// Session is a connection, as the daemon sees it.
type Session struct {
	conn *Conn
	// Files came with the request. They are closed after it, unless the
	// handler sets this to nil.
	Files []*os.File
	// ReplyFiles go with the reply, and are closed after it.
	ReplyFiles []*os.File
	// Value is the handlers', for as long as the connection lasts.
	Value any
	// Linger says that a daemon which hands over need not wait for this session.
	Linger func()

	cleanups []func()
}

// OnClose has f called when the connection has ended.
func (s *Session) OnClose(f func()) { s.cleanups = append(s.cleanups, f) }

// Emit sends an event ahead of the reply. A client that has gone ends the
// handler's context, so there is no error to handle.
func (s *Session) Emit(event Event) { _ = s.conn.send(envelope{Event: true}, event, nil) }

// Handlers answers requests, by their names.
type Handlers map[string]func(context.Context, *Session, json.RawMessage) (any, error)

// Handle adds the handler for op. Its context ends when the client hangs up.
func (op Op[Request, Reply]) Handle(h Handlers, f func(context.Context, *Session, Request) (Reply, error)) {
	h[string(op)] = func(ctx context.Context, s *Session, body json.RawMessage) (any, error) {
		var request Request
		if err := json.Unmarshal(body, &request); err != nil {
			return nil, fmt.Errorf("bad %s request: %w", op, err)
		}
		return f(ctx, s, request)
	}
}

// Listen makes the node's socket. The caller has the node to itself, so any
// socket that is there is stale.
func Listen(node string) (*net.UnixListener, error) {
	if err := Unlisten(node); err != nil {
		return nil, err
	}
	return ListenAt(node, socketFile, 0o600)
}

// ListenAt makes a socket in dir, which stays there when it is closed.
func ListenAt(dir, name string, mode os.FileMode) (l *net.UnixListener, err error) {
	if err := atSocket(dir, name, func(addr *net.UnixAddr) (err error) {
		l, err = net.ListenUnix("unix", addr)
		return err
	}); err != nil {
		return nil, err
	}
	l.SetUnlinkOnClose(false)
	if err := os.Chmod(filepath.Join(dir, name), mode); err != nil {
		l.Close()
		return nil, err
	}
	return l, nil
}

// ListenOn takes over a socket that another daemon has listened on.
func ListenOn(socket *os.File) (*net.UnixListener, error) {
	l, err := net.FileListener(socket)
	if err != nil {
		return nil, err
	}
	raw, err := l.(*net.UnixListener).SyscallConn()
	if err == nil { // SO_PEERCRED gives the last process to have done this.
		err = raw.Control(func(fd uintptr) { _ = unix.Listen(int(fd), unix.SOMAXCONN) })
	}
	return l.(*net.UnixListener), err
}

// HasSocket reports whether the node's directory has its socket.
func HasSocket(node string) bool {
	return unix.Access(filepath.Join(node, socketFile), unix.F_OK) == nil
}

// Unlisten removes the node's socket.
func Unlisten(node string) error {
	if err := os.Remove(filepath.Join(node, socketFile)); !errors.Is(err, os.ErrNotExist) {
		return err
	}
	return nil
}

// Server answers on a node's socket.
type Server struct {
	Handlers Handlers
	Listener *net.UnixListener

	accepting sync.Mutex // held by Serve until it takes no more connections
	paused    atomic.Bool
	brief     atomic.Int64 // sessions that have not been told to Linger
}

// Serve answers until ctx ends, and then waits for the handlers.
func (v *Server) Serve(ctx context.Context) {
	defer context.AfterFunc(ctx, func() { v.Listener.Close() })()
	var sessions sync.WaitGroup
	v.accepting.Lock()
	for ctx.Err() == nil && !v.paused.Load() {
		socket, err := v.Listener.AcceptUnix()
		if err != nil { // Out of descriptors, paused, or closed.
			time.Sleep(time.Millisecond)
			continue
		}
		v.brief.Add(1)
		s := &Session{conn: &Conn{socket: socket}, Linger: sync.OnceFunc(func() { v.brief.Add(-1) })}
		sessions.Go(func() {
			defer s.Linger()
			v.Handlers.serve(ctx, s)
		})
	}
	v.accepting.Unlock()
	<-ctx.Done()
	sessions.Wait()
}

// Pause leaves new connections in the socket's backlog, for the next daemon.
func (v *Server) Pause() {
	v.paused.Store(true)
	_ = v.Listener.SetDeadline(time.Now()) // It may be closed.
	v.accepting.Lock()
	defer v.accepting.Unlock()
}

// Busy reports whether a session would be the worse for the daemon's going now.
func (v *Server) Busy() bool { return v.brief.Load() > 0 }

func (h Handlers) serve(ctx context.Context, s *Session) {
	c := s.conn
	defer func() {
		c.Close()
		for _, f := range s.cleanups {
			f()
		}
	}()
	if !c.peerIsRoot() {
		_ = c.send(failure(errors.New("forks need root")), nil, nil)
		return
	}
	// A client that has stopped reading must not hold up the daemon's exit.
	defer context.AfterFunc(ctx, func() { _ = c.socket.SetWriteDeadline(time.Now().Add(5 * time.Second)) })()

	ctx, hangUp := context.WithCancelCause(ctx)
	defer hangUp(nil)
	requests := make(chan request)
	go func() { hangUp(c.readRequests(ctx, requests)) }()
	for {
		select {
		case r := <-requests:
			s.Files = r.files
			h.answer(ctx, s, r.envelope)
		case <-ctx.Done():
			return
		}
	}
}

type request struct {
	envelope
	files []*os.File
}

// readRequests reads ahead of the handlers, so that they learn of a hang-up.
func (c *Conn) readRequests(ctx context.Context, requests chan<- request) error {
	for {
		e, files, err := c.receive()
		if err != nil {
			if !errors.Is(err, io.EOF) {
				_ = c.send(failure(err), nil, nil)
			}
			return errors.New("the caller has gone")
		}
		select {
		case requests <- request{e, files}:
		case <-ctx.Done():
			CloseFiles(files)
			return nil
		}
	}
}

func (h Handlers) answer(ctx context.Context, s *Session, e envelope) {
	var reply any
	err := fmt.Errorf("this daemon knows no request %q; restart it, if runm has been upgraded", e.Op)
	if handler := h[e.Op]; handler != nil {
		reply, err = handler(ctx, s, e.Body)
	}
	// Before the reply: a client waits for the end of a pipe that it has passed.
	CloseFiles(s.Files)
	if err != nil {
		_ = s.conn.send(failure(err), nil, nil)
	} else {
		_ = s.conn.send(envelope{}, reply, s.ReplyFiles)
	}
	CloseFiles(s.ReplyFiles)
	s.Files, s.ReplyFiles = nil, nil
}
