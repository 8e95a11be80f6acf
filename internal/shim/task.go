package shim

import (
	"context"
	"time"

	task "github.com/containerd/containerd/api/runtime/task/v3"
	runctask "github.com/containerd/containerd/v2/cmd/containerd-shim-runc-v2/task"
	"github.com/containerd/containerd/v2/pkg/shim"
	"github.com/containerd/containerd/v2/pkg/shutdown"
	"github.com/containerd/containerd/v2/plugins"
	"github.com/containerd/plugin"
	"github.com/containerd/ttrpc"
)

// A service is the stock task service, with runm for runc. It stays empty in a
// process that only starts or deletes a shim.
type service struct {
	task.TTRPCTaskService
	events *shim.RemoteEventsPublisher
}

// registration is how pkg/shim comes by the service.
func (s *service) registration() *plugin.Registration {
	return &plugin.Registration{
		Type:     plugins.TTRPCPlugin,
		ID:       "task",
		Requires: []plugin.Type{plugins.EventPlugin, plugins.InternalPlugin},
		InitFn:   s.open,
	}
}

func (s *service) open(ic *plugin.InitContext) (any, error) {
	publisher, err := ic.GetByID(plugins.EventPlugin, "publisher")
	if err != nil {
		return nil, err
	}
	stopper, err := ic.GetByID(plugins.InternalPlugin, "shutdown")
	if err != nil {
		return nil, err
	}
	s.events = publisher.(*shim.RemoteEventsPublisher)
	s.TTRPCTaskService, err = runctask.NewTaskService(ic.Context, s.events, stopper.(shutdown.Service))
	return s, err
}

// flush waits for the last events to go out. The stock service sends them after
// the shutdown, and pkg/shim does not wait: a task's delete event would be lost.
func (s *service) flush() {
	if s.events == nil {
		return
	}
	select {
	case <-s.events.Done():
	case <-time.After(5 * time.Second):
	}
}

// Create settles the options, which the stock service keeps for all later calls.
func (s *service) Create(ctx context.Context, request *task.CreateTaskRequest) (*task.CreateTaskResponse, error) {
	opts, err := runmOptions(request.Options)
	if err != nil {
		return nil, err
	}
	if !opts.SystemdCgroup {
		if opts.SystemdCgroup, err = namesSystemdUnit(request.Bundle); err != nil {
			return nil, err
		}
	}
	if request.Options, err = pack(opts); err != nil {
		return nil, err
	}
	return s.TTRPCTaskService.Create(ctx, request)
}

// RegisterTTRPC serves both versions of the task API. A containerd that was
// given a bare address calls version 2, whose messages are the same on the wire.
func (s *service) RegisterTTRPC(server *ttrpc.Server) error {
	task.RegisterTTRPCTaskService(server, s)
	server.Register("containerd.task.v2.Task", map[string]ttrpc.Method{
		"Checkpoint": method(s.Checkpoint),
		"CloseIO":    method(s.CloseIO),
		"Connect":    method(s.Connect),
		"Create":     method(s.Create),
		"Delete":     method(s.Delete),
		"Exec":       method(s.Exec),
		"Kill":       method(s.Kill),
		"Pause":      method(s.Pause),
		"Pids":       method(s.Pids),
		"ResizePty":  method(s.ResizePty),
		"Resume":     method(s.Resume),
		"Shutdown":   method(s.Shutdown),
		"Start":      method(s.Start),
		"State":      method(s.State),
		"Stats":      method(s.Stats),
		"Update":     method(s.Update),
		"Wait":       method(s.Wait),
	})
	return nil
}

func method[Request, Response any](call func(context.Context, *Request) (*Response, error)) ttrpc.Method {
	return func(ctx context.Context, unmarshal func(any) error) (any, error) {
		request := new(Request)
		if err := unmarshal(request); err != nil {
			return nil, err
		}
		return call(ctx, request)
	}
}
