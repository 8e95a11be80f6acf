package invoker

import (
	"context"
	"errors"
	"net"

	"github.com/runm-project/runm/internal/fn/call"
)

// instance is a call's turn on this node, and its container.
type instance struct {
	*deployment
	ctx       context.Context
	free      func()
	container *container
	conn      net.Conn
	sound     bool // The container could take another call.
}

// Start implements call.Invoker.
func (v *Invoker) Start(ctx context.Context, l call.Launch) (call.Instance, error) {
	d := v.use(l.Function) // While it waits too, or an update would take its seed.
	free, err := d.takeTurn(ctx)
	if err != nil {
		d.release()
		return nil, err
	}
	i := &instance{deployment: d, ctx: ctx, free: free}
	if l.Function.Cached {
		i.container, err = i.cache.get(ctx)
	} else {
		i.container, err = i.fork(ctx, l)
	}
	if err == nil {
		i.conn, err = awaitListener(ctx, i.container, v.config.StartTimeout, i.container.dial)
	}
	if err != nil {
		i.Close()
		return nil, err
	}
	return i, nil
}

func (i *instance) Call(request call.Message) (call.Message, error) {
	response, err := i.container.exchange(i.ctx, i.conn, request, i.config.MaxBody)
	i.sound = err == nil || errors.Is(err, errFunctionFailed)
	return response, err
}

func (i *instance) Close() {
	if i.conn != nil {
		i.conn.Close()
	}
	switch {
	case i.sound && i.function.Cached:
		i.cache.put(i.container)
	case i.container != nil:
		i.container.kill()
	}
	i.release()
	i.free()
}
