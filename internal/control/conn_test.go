package control

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"os"
	"runtime"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func connPair(t *testing.T) (near, far *Conn) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		t.Fatal(err)
	}
	open := func(fd int) *Conn {
		file := os.NewFile(uintptr(fd), "")
		defer file.Close()
		socket, err := net.FileConn(file)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { socket.Close() })
		return &Conn{socket: socket.(*net.UnixConn)}
	}
	return open(fds[0]), open(fds[1])
}

// connWith returns a connection on which data has arrived, and then the end.
func connWith(t *testing.T, data []byte) *Conn {
	ours, theirs := connPair(t)
	go func() {
		defer theirs.Close()
		_, _ = theirs.socket.Write(data) // The reader may give up.
		_ = theirs.socket.CloseWrite()
		_, _ = io.Copy(io.Discard, theirs.socket)
	}()
	return ours
}

func frame(payload string) []byte {
	return append(binary.BigEndian.AppendUint32([]byte{version}, uint32(len(payload))), payload...)
}

// FuzzFrames gives a stream to a daemon's end, and to a client's.
func FuzzFrames(f *testing.F) {
	for _, payload := range []string{
		`{"Op":"fork","Body":{"Word":"web","Count":2,"ForkSocket":{"TTL":1},"Rejoin":{"Running":{"a":true}}}}`,
		`{"Op":"fork","Body":{"Count":"2"}}`, `{"Op":"fork"}`, `{"Op":"other"}`, `{"Event":true,"Body":{"ID":"a","Exited":true}}`,
		`{"Error":"it has gone","Kind":"expired"}`, `{"Body":{}}`, `null`, ``,
	} {
		f.Add(append(frame(payload), frame(payload)...))
	}
	f.Add([]byte{version + 1, 0, 0, 0, 0})
	f.Add([]byte{version, 0xff, 0xff, 0xff, 0xff})
	f.Add([]byte{version, 0, 0, 0, 9, '{'})
	f.Fuzz(func(t *testing.T, data []byte) {
		handled, h := 0, make(Handlers)
		Fork.Handle(h, func(context.Context, *Session, ForkRequest) (None, error) {
			handled++
			return None{}, nil
		})
		h.serve(t.Context(), &Session{conn: connWith(t, data)})
		if handled > 0 && (data[0] != version || handled*len(frame(`{"Op":"fork"}`)) > len(data)) {
			t.Errorf("%d requests were found in %q", handled, data)
		}

		client := connWith(t, data)
		for events := 0; ; events++ {
			if _, err := client.nextEvent(t.Context(), new(None)); err != nil {
				break
			}
			if events*headerSize > len(data) {
				t.Fatalf("%d events were found in %q", events, data)
			}
		}
	})
}

func TestBadFramesAreNamed(t *testing.T) {
	for want, data := range map[string][]byte{
		"version 2":      {2, 0, 0, 0, 0},
		"over the limit": {version, 1, 0, 0, 1},
		"has died":       frame("{}")[:headerSize+1],
	} {
		if _, _, err := connWith(t, data).next(t.Context()); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", data, err, want)
		}
	}
}

// asNobody calls f on a thread that is not root's, and ends with it.
func asNobody(f func() error) error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread()
		const unchanged, nobody = ^uintptr(0), 65534
		if _, _, errno := unix.RawSyscall(unix.SYS_SETRESUID, unchanged, nobody, unchanged); errno != 0 {
			done <- errno
			return
		}
		_, _, _ = unix.RawSyscall(unix.SYS_SETFSUID, 0, 0, 0) // No file's mode is to stop it.
		done <- f()
	}()
	return <-done
}

func TestBothEndsOfTheSocketMustBeRoots(t *testing.T) {
	dir := t.TempDir()
	var l *net.UnixListener
	listen := func() (err error) {
		l, err = Listen(dir)
		return err
	}
	if err := asNobody(listen); err != nil {
		t.Fatal(err)
	}
	if _, err := Dial(dir); err == nil || !strings.Contains(err.Error(), "is not root's") {
		t.Errorf("a client of another user's socket got %v", err)
	}

	if err := errors.Join(l.Close(), listen()); err != nil {
		t.Fatal(err)
	}
	go (&Server{Listener: l}).Serve(t.Context())
	err := asNobody(func() error {
		c, err := Dial(dir)
		if err == nil {
			defer c.Close()
			_, _, err = c.next(t.Context())
		}
		return err
	})
	if err == nil || !strings.Contains(err.Error(), "forks need root") {
		t.Errorf("another user's client got %v", err)
	}
}
