// Package resume turns a stub into a seed's program.
//
// A plan is a pure function from the descriptor to the steps of a stub program.
// Resume writes the parent's files, and then runs four programs: it lays out the address space, has the engine map
// the seed's memory, restores the process's state, and starts the threads,
// which give up their rights and wait. The package imports confine,
// descriptor, digest, engine, host, osthread, procfs, span and stub.
package resume

import (
	"context"
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/confine"
	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/digest"
	"github.com/runm-project/runm/internal/engine"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/stub"
)

// Request is all that it takes to make one child.
type Request struct {
	// Stub is PID 1 of a finished container, with all its rights still. It
	// lives at the descriptor's Base.
	Stub   *stub.Process
	Policy *confine.Policy

	Descriptor *descriptor.Descriptor
	Memory     *engine.Memory
	// Eager brings every page to this node before the child can run.
	Eager bool
	// Answer is what the fork socket tells the child, if its parent had asked.
	Answer []byte

	Engine  engine.Engine
	Digests *digest.Cache
	// Fail is called if a page can't be had, and must kill the child.
	Fail func(error)
}

// Result describes a child that waits for its stub's Release.
type Result struct {
	Memory engine.Child
	// TimeNamespace is set if the child has entered a new one.
	TimeNamespace bool
}

// Resume makes a child. After an error the stub is of no more use.
func Resume(ctx context.Context, r Request) (_ Result, retErr error) {
	d, s := r.Descriptor, r.Stub
	found, err := survey(ctx, r)
	if err != nil {
		return Result{}, err
	}
	regions, copied := sortMappings(d, r.Memory.Data(), found.sameFile)

	if _, err := s.Run(ctx, planAddressSpace(s.Program(), s.Base, d, regions, found.sameFile)); err != nil {
		return Result{}, err
	}
	memory, err := r.Engine.Map(ctx, s, r.Memory, regions, r.Fail)
	if err != nil {
		return Result{}, err
	}
	prefetched := make(chan error, 1)
	go func() { prefetched <- memory.Prefetch(ctx) }()
	defer func() {
		if retErr != nil {
			s.Kill()
		}
		if err := <-prefetched; retErr == nil && err != nil {
			s.Kill()
			retErr = fmt.Errorf("fetch the working set: %w", err)
		}
		if retErr != nil {
			memory.Close()
		}
	}()

	if err := r.Memory.FillAll(ctx, neededNow(r, regions, copied)); err != nil {
		return Result{}, fmt.Errorf("fetch the seed's memory: %w", err)
	}
	process := &d.Processes[0]

	p := s.Program()
	planLimits(p, process.Limits, found.limits, r.Policy.NamedLimits)
	planContents(p, process.Memory.Mappings, copied, r.Memory.Store().File())
	planClocks(p, found.clockOffsets)
	planSignalActions(p, &process.Signals)
	asBundle(p, r.Policy, found.stubCaps, func() {
		planSharedFiles(p, d)
		planDirectory(p, process)
		planFiles(p, d, process.FDs, found)
	})
	planAdvice(p, process.Memory.Mappings)
	if _, err := s.Run(ctx, p); err != nil {
		return Result{}, err
	}

	if _, err := s.Run(ctx, planThreads(s.Program(), process, r.Policy)); err != nil {
		return Result{}, err
	}
	return Result{Memory: memory, TimeNamespace: found.clockOffsets != nil}, nil
}

// neededNow returns the pages that must be on this node before the child runs.
func neededNow(r Request, regions []engine.Region, copied span.Set) span.Set {
	needed := append(span.Set(nil), copied...)
	if r.Eager {
		for _, region := range regions {
			needed.Add(region.Span)
		}
	}
	return needed
}

// Base returns where the stub for a seed's children must live: clear of the
// program's memory.
func Base(d *descriptor.Descriptor) (uint64, error) {
	// The stub's own stack and vDSO lie above this.
	const ceiling = 0x7000_0000_0000
	const stride = 1 << 30

	var taken span.Set
	for _, m := range d.Processes[0].Memory.Mappings {
		taken.Add(m.Span)
	}
	for base := uint64(stub.DefaultBase); base < ceiling; base += stride {
		if len(taken.Within(stub.Arena(base))) == 0 {
			return base, nil
		}
	}
	return 0, errors.New("the program's mappings leave no room for the stub")
}

// open adds a step that opens a path in the child's root. No link in /proc
// leads it to the stub's own descriptors.
func open(p *stub.Program, path string, flags int, resolve uint64) *stub.Step {
	how := p.Words(uint64(flags), 0, resolve|unix.RESOLVE_NO_MAGICLINKS)
	return p.Call("open "+path, unix.SYS_OPENAT2, unix.AT_FDCWD, path, how, unix.SizeofOpenHow)
}

func closeFD(p *stub.Program, fd any) { p.Call("close a descriptor", unix.SYS_CLOSE, fd) }
