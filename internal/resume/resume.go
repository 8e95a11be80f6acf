// Package resume turns a stub into a seed's program.
//
// A plan is a pure function from the descriptor to the steps of a stub program.
// Resume writes the parent's files, makes what several processes share, and has
// the stub fork one for each process. Each then runs four programs: it lays out
// its address space, has the engine map the seed's memory, restores its state,
// and starts its threads, which give up their rights and wait. The package
// imports confine, descriptor, digest, engine, host, lineage, osthread,
// placeholder, procfs, span, stub, sysv and uring.
package resume

import (
	"context"
	"errors"
	"fmt"
	"runtime"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/confine"
	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/digest"
	"github.com/runm-project/runm/internal/engine"
	"github.com/runm-project/runm/internal/placeholder"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/stub"
)

// maxTransfer is the most that one step reads or writes: the kernel cuts a call
// short at just under 2 GiB.
const maxTransfer = 1 << 30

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
	// Spare makes it take its stdio from its Release. See CanBeSpare.
	Spare bool
	// Answer is what the fork socket tells the child, if its parent had asked.
	Answer []byte

	// Placeholders takes the files that come on demand. The caller closes it.
	Placeholders *placeholder.Set
	// PassingRoot is set if the root is an overlay that ends with the child.
	PassingRoot bool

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
	// Files is the pages that stand in for mapped files which its root lacks.
	Files span.Set
}

// subject is one of the seed's processes, and the stub that is to become it.
type subject struct {
	*descriptor.Process
	index int
	stub  *stub.Process

	regions []engine.Region // what the engine pages
	copied  span.Set        // the addresses of the data that the stub copies

	settingFiles []settingFile
}

func (s *subject) origin() uint64 { return descriptor.Origin(s.index) }

// Resume makes a child, while the caller pins the memory's store. After an error
// the stub is of no more use.
func Resume(ctx context.Context, r Request) (_ Result, retErr error) {
	d := r.Descriptor
	if err := checkLastSteps(d, r.Policy.Filter); err != nil {
		return Result{}, err
	}
	found, err := survey(ctx, r)
	if err == nil && r.Spare {
		err = checkRoomForStdio(d, found.limits[unix.RLIMIT_NOFILE])
	}
	if err != nil {
		return Result{}, err
	}
	settleIPC, err := makeIPC(ctx, r, found)
	if err != nil {
		return Result{}, err
	}
	defer func() { settleIPC(retErr != nil) }()
	shared := findHeirlooms(d)
	if err := makeHeirlooms(ctx, r, found, shared); err != nil {
		return Result{}, err
	}
	subjects, err := growTree(ctx, r, controls(d, found, shared))
	if err != nil {
		return Result{}, err
	}

	var paged []engine.Process
	for _, s := range subjects {
		defer s.closeSettingFiles()
		if err := s.openSettingFiles(); err != nil {
			return Result{}, err
		}
		s.sortMappings(r.Memory.Data(), found.sameFile)
		paged = append(paged, engine.Process{Stub: s.stub, Origin: s.origin(), Regions: s.regions})
	}
	if err := runAll(ctx, subjects, func(p *stub.Program, s *subject) { planAddressSpace(p, d, s, found.sameFile, shared) }); err != nil {
		return Result{}, err
	}
	memory, err := r.Engine.Map(ctx, paged, r.Memory, r.Fail)
	if err != nil {
		return Result{}, err
	}
	prefetched := make(chan error, 1)
	go func() { prefetched <- memory.Prefetch(ctx) }()
	defer func() {
		if retErr != nil {
			r.Stub.Kill()
		}
		if err := <-prefetched; retErr == nil && err != nil {
			r.Stub.Kill()
			retErr = fmt.Errorf("fetch the working set: %w", err)
		}
		if retErr != nil {
			memory.Close()
		}
	}()

	if err := r.Memory.FillAll(ctx, neededNow(subjects, r.Eager)); err != nil {
		return Result{}, fmt.Errorf("fetch the seed's memory: %w", err)
	}
	if err := runAll(ctx, subjects, func(p *stub.Program, s *subject) { planState(p, r, s, found, shared) }); err != nil {
		return Result{}, err
	}
	if err := runAll(ctx, subjects, func(p *stub.Program, s *subject) {
		if s.index == 0 {
			planRemovals(p, &d.IPC)
		}
		planLocks(p, d, s.FDs)
		planMarks(p, r, found, s.FDs)
		planProcessSettings(p, &s.Settings, r.Policy, found.stubCaps)
		pause := p.Pause
		if r.Spare {
			pause = func() { planLateStdio(p, d, s.FDs) }
		}
		planThreads(p, s.Process, r.Policy, found.stubCaps, pause)
	}); err != nil {
		return Result{}, err
	}
	return Result{Memory: memory, TimeNamespace: found.clockOffsets != nil, Files: pagedFiles(subjects, found.sameFile)}, nil
}

func pagedFiles(subjects []*subject, sameFile []bool) (pages span.Set) {
	for _, s := range subjects {
		for _, m := range s.Memory.Mappings {
			if m.Kind == descriptor.CleanFile && !sameFile[m.File] {
				pages.Add(m.Plus(s.origin()))
			}
		}
	}
	return pages
}

// planState restores what a process's threads have in common.
func planState(p *stub.Program, r Request, s *subject, found *findings, shared *heirlooms) {
	d := r.Descriptor
	planContents(p, s, r.Memory.Store().File())
	planSettingFiles(p, s.settingFiles, r.Policy, found.stubCaps)
	asBundle(p, r.Policy, found.stubCaps, func() {
		planSharedFiles(p, d, s.Memory.Mappings)
		planFiles(p, d, s, found, shared)
		planDirectory(p, s.Process)
	})
	planLimits(p, s.Limits, found.limits, r.Policy.NamedLimits, shared.needsRoom(found))
	planUndo(p, d.IPC.Semaphores, s.Undo)
	planSignalActions(p, s.Process)
	planAdvice(p, s.Memory.Mappings)
	if r.Spare && s.index == 0 {
		planPopulate(p, s.Memory.Mappings, found.sameFile)
	}
}

// runAll has each stub run a program, and waits for them all.
func runAll(ctx context.Context, subjects []*subject, plan func(*stub.Program, *subject)) error {
	run := func(s *subject) error {
		p := s.stub.Program()
		plan(p, s)
		_, err := s.stub.Run(ctx, p)
		return err
	}
	if len(subjects) == 1 {
		return run(subjects[0])
	}
	var group errgroup.Group
	group.SetLimit(runtime.GOMAXPROCS(0))
	for _, s := range subjects {
		group.Go(func() error {
			if err := run(s); err != nil {
				return fmt.Errorf("process %d (%s): %w", s.ID, s.Threads[0].Name, err)
			}
			return nil
		})
	}
	return group.Wait()
}

// neededNow returns the pages that must be on this node before the child runs.
func neededNow(subjects []*subject, eager bool) (needed span.Set) {
	for _, s := range subjects {
		needed.Add(s.copied.Plus(s.origin())...)
		if eager {
			for _, region := range s.regions {
				needed.Add(region.Plus(s.origin()))
			}
		}
	}
	return needed
}

// Needs returns the pages that every child of a seed is given before it runs, so
// that a node can ask for them all at once.
func Needs(d *descriptor.Descriptor) (pages span.Set) {
	for i := range d.Processes {
		for _, m := range d.Processes[i].Memory.Mappings {
			if m.Kind == descriptor.Stack {
				pages.Add(m.Plus(descriptor.Origin(i)))
			}
		}
	}
	for i := range d.Written {
		if data := d.Written[i].Data; data.Len() < minLazy {
			pages.Add(data...)
		}
	}
	pages.Add(d.NamelessContents()...)
	pages.Add(d.SegmentContents()...)
	return pages
}

// Base returns where the stub for a seed's children must live: clear of the
// program's memory.
func Base(d *descriptor.Descriptor) (uint64, error) {
	// The stub's own stack and vDSO lie above this.
	const ceiling = 0x7000_0000_0000
	const stride = 1 << 30

	var taken span.Set
	for i := range d.Processes {
		for _, m := range d.Processes[i].Memory.Mappings {
			taken.Add(m.Span)
		}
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
