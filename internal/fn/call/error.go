package call

import (
	"errors"
	"fmt"
	"net/http"
)

// Blame says where a failure lies, and so what is worth trying next.
type Blame int

const (
	// OnCall is final: the request or the function is at fault.
	OnCall Blame = iota
	// OnNode means that this node can't, or not from that seed, or does not answer.
	OnNode
)

// Error is a failure as the client sees it. It crosses from node to node.
type Error struct {
	Status  int // HTTP's
	Message string
	Blame   Blame
}

func (e *Error) Error() string { return e.Message }

// Errorf returns a final error.
func Errorf(status int, format string, args ...any) error {
	return OnCall.Errorf(status, format, args...)
}

// Errorf returns an error with this blame.
func (b Blame) Errorf(status int, format string, args ...any) error {
	return &Error{Status: status, Message: fmt.Sprintf(format, args...), Blame: b}
}

// Explain returns err's whole text with the status and blame of the Error in it.
// Any other error is the node's own. Nil stays nil.
func Explain(err error) *Error {
	if err == nil {
		return nil
	}
	if e, ok := errors.AsType[*Error](err); ok {
		return &Error{Status: e.Status, Message: err.Error(), Blame: e.Blame}
	}
	return &Error{Status: http.StatusInternalServerError, Message: err.Error(), Blame: OnNode}
}
