package control

import (
	"context"
	"crypto/rand"
	"errors"
	"os"
	"time"
)

// A request may be what kills its daemons. So it is given up once maxRejoins in a
// row have gone without a word, each in less than shortLife.
const (
	maxRejoins = 32
	shortLife  = 10 * time.Second
)

// ErrStatusLost explains StatusLost.
var ErrStatusLost = errors.New("its status was lost with the daemon that started it, as it is before Linux 6.15")

// Brood is the caller's side of a Fork. It follows the children to the next daemon.
type Brood struct {
	node    string
	request ForkRequest
	stdio   []*os.File
	conn    *Conn
	heard   Heard
	// lastExit stays in heard.Running, as false: its daemon may have died before it
	// forgot that child.
	lastExit string
}

// NewBrood asks for children. stdio must stay open until the last has started.
func NewBrood(ctx context.Context, node string, request ForkRequest, stdio ...*os.File) (b *Brood, err error) {
	request.Token = rand.Text()
	b = &Brood{node: node, request: request, stdio: stdio, heard: Heard{Running: make(map[string]bool)}}
	if b.conn, err = Connect(ctx, node); err != nil {
		return nil, err
	}
	if err := Fork.Send(b.conn, request, stdio...); err != nil && !errors.Is(err, errLost) {
		b.Close()
		return nil, err
	}
	return b, nil
}

// Next returns the next start or exit, and io.EOF after the last.
func (b *Brood) Next(ctx context.Context) (Event, error) {
	event, err := b.conn.nextEvent(ctx, new(None))
	for try := 0; errors.Is(err, errLost) && try < maxRejoins && b.rejoin(); try++ {
		joined := time.Now()
		if event, err = b.conn.nextEvent(ctx, new(None)); time.Since(joined) >= shortLife {
			try = 0
		}
	}
	switch {
	case err != nil:
	case event.Exited:
		delete(b.heard.Running, b.lastExit)
		b.lastExit, b.heard.Running[event.ID] = event.ID, false
	default:
		b.heard.Started, b.heard.Running[event.ID] = b.heard.Started+1, true
	}
	return event, err
}

func (b *Brood) rejoin() bool {
	conn, err := Dial(b.node)
	if err != nil {
		return false
	}
	b.conn.Close()
	if b.conn, b.request.Rejoin = conn, &b.heard; b.heard.Started == b.request.Count {
		b.stdio = nil
	}
	err = Fork.Send(conn, b.request, b.stdio...)
	return err == nil || errors.Is(err, errLost)
}

// Close kills the children that are left.
func (b *Brood) Close() { b.conn.Close() }
