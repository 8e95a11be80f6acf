// Package call is the plain data of a call to a function, and the interface of a
// node that runs it. It imports nothing of runm's.
package call

import (
	"context"
	"net/http"
	"time"
)

// Function is all that a node must know to run a function.
type Function struct {
	// Name is "app/function", for people.
	Name string
	// Revision differs between functions, and after each update of one.
	Revision string
	Image    string
	Env      []string
	Memory   int64 // in MiB

	Timeout, IdleTimeout time.Duration
	// Cached is set if it never forks: it starts cold, and is kept for IdleTimeout.
	Cached bool
}

// Message is a request to a function, or its response.
type Message struct {
	Header http.Header
	Body   []byte
}

// Launch asks for a container.
type Launch struct {
	Function Function
	// Seed is the ref to fork from, unless the function is Cached.
	Seed string
	// Lease, unless zero, gives the child a fork socket whose seeds last that long.
	Lease time.Duration
}

// Invoker runs functions on one node: this one, or another.
type Invoker interface {
	// Seed returns the ref of the node's long-lived seed of a function. It makes one
	// if it has none, or if that has gone.
	Seed(ctx context.Context, f Function) (string, error)
	// Start waits for its turn, and returns a container that has seen nothing of the
	// call. After an error, the call may safely be tried elsewhere.
	Start(ctx context.Context, l Launch) (Instance, error)
}

// Instance is a started container, for one call. It is bound to the context of its Start.
type Instance interface {
	// Call runs the function. After an error, that may have run.
	Call(request Message) (Message, error)
	// Close gives up the container and its turn.
	Close()
}

// The headers by which a step of a workflow differs from any other call. All
// begin with StepHeader.
const (
	StepHeader = "Fn-Step"
	// IndexHeader and CountHeader place it in a fan-out.
	IndexHeader = "Fn-Step-Index"
	CountHeader = "Fn-Step-Count"
	// ResultHeader says what to do with the result: "keep" it in a seed, "send" it in
	// the response, or "keep,send".
	ResultHeader = "Fn-Step-Result"
	// SeedHeader, in the response, has that seed's ref.
	SeedHeader = "Fn-Step-Seed"
)

// IDHeader has the call's id, in both directions.
const IDHeader = "Fn-Call-Id"
