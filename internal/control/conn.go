package control

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"runtime"
	"strings"
	"sync"
	"unicode"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/ref"
)

// A frame is a version byte, a length of four bytes and an envelope in JSON.
// Descriptors travel with its first byte.
const (
	version    = 1
	headerSize = 5
	maxFrame   = 16 << 20
	maxFiles   = 8
)

type envelope struct {
	Op    string          `json:",omitempty"` // in a request
	Event bool            `json:",omitempty"` // the reply is still to come
	Error string          `json:",omitempty"`
	Kind  string          `json:",omitempty"` // a key of kinds
	Body  json.RawMessage `json:",omitempty"`
}

// kinds are the errors that errors.Is finds on both sides of the socket.
var kinds = map[string]error{
	"malformed": ref.ErrMalformed,
	"foreign":   ref.ErrForeign,
	"wrong-key": ref.ErrWrongKey,
	"unknown":   ref.ErrUnknown,
	"expired":   ref.ErrExpired,
	"reclaimed": ref.ErrReclaimed,
	"denied":    os.ErrPermission,
}

type daemonError struct {
	text string
	kind error
}

func (e *daemonError) Error() string { return e.text }
func (e *daemonError) Unwrap() error { return e.kind }

// Printable takes keys and control characters, but for line breaks, out of a text for
// a terminal. A container chooses the names of its processes and files.
func Printable(text string) string {
	return strings.Map(func(c rune) rune {
		if c != '\n' && unicode.IsControl(c) {
			return '?'
		}
		return c
	}, ref.RedactAll(text))
}

func failure(err error) envelope {
	e := envelope{Error: Printable(err.Error())}
	for name, kind := range kinds {
		if errors.Is(err, kind) {
			e.Kind = name
		}
	}
	return e
}

// Conn is a connection to or from a daemon.
type Conn struct {
	socket  *net.UnixConn
	sending sync.Mutex
}

// Close ends the connection, and whatever the daemon keeps for it.
func (c *Conn) Close() { c.socket.Close() }

func (c *Conn) peerIsRoot() (root bool) {
	if raw, err := c.socket.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			peer, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED)
			root = err == nil && peer.Uid == 0
		})
	}
	return root
}

func (c *Conn) send(e envelope, body any, files []*os.File) (err error) {
	if body != nil {
		if e.Body, err = json.Marshal(body); err != nil {
			return err
		}
	}
	payload, err := json.Marshal(e)
	if err != nil {
		return err
	}
	frame := append(binary.BigEndian.AppendUint32([]byte{version}, uint32(len(payload))), payload...)

	var rights []byte
	if len(files) > 0 {
		fds := make([]int, len(files))
		for i, f := range files {
			// As in os/exec, Fd undoes the O_NONBLOCK that Go sets on its pipes.
			fds[i] = int(f.Fd())
		}
		rights = unix.UnixRights(fds...)
		defer runtime.KeepAlive(files)
	}

	c.sending.Lock()
	defer c.sending.Unlock()
	n, _, err := c.socket.WriteMsgUnix(frame, rights, nil)
	if err == nil && n < len(frame) {
		_, err = c.socket.Write(frame[n:])
	}
	return err
}

func (c *Conn) receive() (e envelope, files []*os.File, retErr error) {
	var header [headerSize]byte
	rights := make([]byte, unix.CmsgSpace(4*maxFiles))
	n, rightsLen, flags, _, err := c.socket.ReadMsgUnix(header[:], rights)
	if err != nil {
		return e, nil, err
	}
	files = filesIn(rights[:rightsLen])
	defer func(files []*os.File) {
		if retErr != nil {
			CloseFiles(files)
		}
	}(files)
	if _, err := io.ReadFull(c.socket, header[n:]); err != nil {
		return e, nil, err
	}

	size := binary.BigEndian.Uint32(header[1:])
	switch {
	case header[0] != version:
		return e, nil, fmt.Errorf("the other end speaks version %d of the local protocol, and this one version %d; restart the daemon", header[0], version)
	case size > maxFrame:
		return e, nil, fmt.Errorf("a message of %d bytes is over the limit of %d", size, maxFrame)
	case flags&unix.MSG_CTRUNC != 0:
		return e, nil, errors.New("descriptors were lost on the way; is RLIMIT_NOFILE too low?")
	}
	payload := make([]byte, size)
	if _, err := io.ReadFull(c.socket, payload); err != nil {
		return e, nil, err
	}
	err = json.Unmarshal(payload, &e)
	return e, files, err
}

func filesIn(rights []byte) []*os.File {
	var files []*os.File
	messages, _ := unix.ParseSocketControlMessage(rights) // The kernel wrote them.
	for _, m := range messages {
		fds, _ := unix.ParseUnixRights(&m)
		for _, fd := range fds {
			files = append(files, os.NewFile(uintptr(fd), "passed"))
		}
	}
	return files
}

// CloseFiles closes files that came with a message.
func CloseFiles(files []*os.File) {
	for _, f := range files {
		f.Close()
	}
}
