package control

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/sys/unix"
)

// Call makes a request and waits for its reply. If ctx ends first, the
// connection is closed.
func (op Op[Request, Reply]) Call(ctx context.Context, c *Conn, request Request, files ...*os.File) (Reply, error) {
	reply, extra, err := op.CallForFiles(ctx, c, request, files...)
	CloseFiles(extra)
	return reply, err
}

// CallForFiles is Call for a reply that brings descriptors.
func (op Op[Request, Reply]) CallForFiles(ctx context.Context, c *Conn, request Request, files ...*os.File) (reply Reply, _ []*os.File, err error) {
	if err := op.Send(c, request, files...); err != nil {
		return reply, nil, err
	}
	e, files, err := c.next(ctx)
	if err == nil {
		err = json.Unmarshal(e.Body, &reply)
	}
	return reply, files, err
}

// Follow is Call for a request that sends events.
func (op Op[Request, Reply]) Follow(ctx context.Context, node string, request Request, each func(Event), files ...*os.File) (reply Reply, err error) {
	c, err := Connect(ctx, node)
	if err != nil {
		return reply, err
	}
	defer c.Close()
	for err = op.Send(c, request, files...); err == nil; {
		var event Event
		if event, err = c.nextEvent(ctx, &reply); err == nil {
			each(event)
		}
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return reply, err
}

// Once is Call on a connection of its own, to a daemon that is started if need be.
func (op Op[Request, Reply]) Once(ctx context.Context, node string, request Request) (reply Reply, err error) {
	c, err := Connect(ctx, node)
	if err != nil {
		return reply, err
	}
	defer c.Close()
	return op.Call(ctx, c, request)
}

// ToRunning is Once, but starts no daemon.
func (op Op[Request, Reply]) ToRunning(ctx context.Context, node string, request Request) (reply Reply, err error) {
	c, err := Dial(node)
	if err != nil {
		return reply, err
	}
	defer c.Close()
	return op.Call(ctx, c, request)
}

// StartChild lets a created child run, by way of c unless that is nil, and closes c.
// If the daemon goes meanwhile, the next is asked.
func StartChild(ctx context.Context, node string, c *Conn, child Container) (err error) {
	if c == nil {
		_, err = Start.ToRunning(ctx, node, child)
	} else {
		_, err = Start.Call(ctx, c, child)
		c.Close()
	}
	for try := 0; errors.Is(err, errLost) && try < maxRejoins; try++ {
		_, again := Start.ToRunning(ctx, node, child)
		// A daemon that has no such child has seen it exit, and its caller is about to.
		if answered := new(*daemonError); again == nil || errors.As(again, answered) {
			return nil
		}
	}
	return err
}

// Send makes a request whose events the caller reads.
func (op Op[Request, Reply]) Send(c *Conn, request Request, files ...*os.File) error {
	return explainLoss(c.send(envelope{Op: string(op)}, request, files))
}

// nextEvent returns the next event of a request, and io.EOF once that request
// has succeeded, and reply is filled in.
func (c *Conn) nextEvent(ctx context.Context, reply any) (event Event, err error) {
	e, files, err := c.next(ctx)
	CloseFiles(files)
	switch {
	case err != nil:
		return event, err
	case !e.Event:
		return event, cmp.Or(json.Unmarshal(e.Body, reply), io.EOF)
	}
	err = json.Unmarshal(e.Body, &event)
	return event, err
}

func (c *Conn) next(ctx context.Context) (envelope, []*os.File, error) {
	defer context.AfterFunc(ctx, c.Close)()
	e, files, err := c.receive()
	switch {
	case err != nil && ctx.Err() != nil:
		return e, nil, context.Cause(ctx)
	case err != nil:
		return e, nil, explainLoss(err)
	case e.Error != "":
		CloseFiles(files)
		return e, nil, &daemonError{e.Error, kinds[e.Kind]}
	}
	return e, files, nil
}

var errLost = errors.New("the node's daemon has died; see its log")

func explainLoss(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, unix.ECONNRESET) || errors.Is(err, unix.EPIPE) {
		return errLost
	}
	if err != nil {
		return fmt.Errorf("talk to the node's daemon: %w", err)
	}
	return nil
}
