package capture

import (
	"errors"
	"fmt"
	"slices"
)

// refusal names something that a child can't be given, and the way out.
type refusal struct {
	id               int
	name, what, cure string
}

func (r *refusal) Error() string {
	return fmt.Sprintf("process %d (%s) %s; %s", r.id, r.name, r.what, r.cure)
}

func (p *process) refuse(what, cure string) error {
	if p.id == 0 { // It has not stopped yet.
		p.id = int(p.dir.Record("status").Number("NSpid", 10))
	}
	return &refusal{p.id, p.name, what, cure}
}

// note keeps the refusals among errs for the verdict, and returns the rest.
func (j *job) note(errs ...error) error {
	var rest []error
	for _, err := range errs {
		switch e := err.(type) { //nolint:errorlint // A wrapped refusal has cut some work short.
		case *refusal:
			j.refusals = append(j.refusals, e)
		case interface{ Unwrap() []error }:
			rest = append(rest, j.note(e.Unwrap()...))
		default:
			rest = append(rest, err)
		}
	}
	return errors.Join(rest...)
}

// verdict ends a prepare that has met a refusal. A dry run goes on, to find more.
func (j *job) verdict() error {
	// The first few say what is wrong, and a server may have thousands.
	const shown = 5
	switch more := len(j.refusals) - shown; {
	case j.dry:
		return nil
	case more > 0:
		return errors.Join(append(slices.Clone(j.refusals[:shown]), fmt.Errorf("and %d more, which --dry-run lists", more))...)
	}
	return errors.Join(j.refusals...)
}
