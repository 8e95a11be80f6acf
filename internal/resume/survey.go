package resume

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"strings"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/digest"
	"github.com/runm-project/runm/internal/host"
	"github.com/runm-project/runm/internal/procfs"
	"github.com/runm-project/runm/internal/stub"
)

// findings are what the plans need to know of the container around the stub.
type findings struct {
	network   network
	nullStdin bool
	terminals terminals
	ownFIFOs  map[string]bool
	// listingEnds has the offset of each directory that is read to its end.
	listingEnds map[string]int64
	// sameFile says for each mapped file whether the child's root has it.
	sameFile []bool
	// clockOffsets is nil unless the child needs a time namespace.
	clockOffsets *host.Clocks
	stubCaps     [2]unix.CapUserData
	limits       []unix.Rlimit
}

// survey looks at the container, once it has the files that the parent wrote.
func survey(ctx context.Context, r Request) (*findings, error) {
	process := procfs.Process(r.Stub.Pid)
	root, err := process.Root()
	if err != nil {
		return nil, fmt.Errorf("open the child's root: %w", err)
	}
	defer unix.Close(root)

	f := &findings{network: network{answer: r.Answer}}
	stdin, _ := process.Link("fd/0") // It may be closed.
	f.nullStdin = stdin == "/dev/null"
	header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3, Pid: int32(r.Stub.Pid)}
	if err := unix.Capget(&header, &f.stubCaps[0]); err != nil {
		return nil, fmt.Errorf("read the stub's capabilities: %w", err)
	}
	if r.Policy.AppArmor { // It hides from capget what the profile denies.
		permitted := process.Record("status").Number("CapPrm", 16)
		f.stubCaps[0].Permitted, f.stubCaps[1].Permitted = uint32(permitted), uint32(permitted>>32)
	}
	given, err := restoreWritten(ctx, r, root, f.stubCaps)
	if err != nil {
		return nil, err
	}
	if err := checkNamedFiles(root, r.Descriptor); err != nil {
		return nil, err
	}
	if f.listingEnds, err = findListingEnds(root, r.Descriptor.Files); err != nil {
		return nil, err
	}
	if f.ownFIFOs, err = findOwnFIFOs(r); err != nil {
		return nil, err
	}
	if err := f.terminals.look(r, root); err != nil {
		return nil, err
	}
	f.sameFile = findMappedFiles(root, r.Descriptor.MappedFiles, given, r.Digests)
	if f.network.stale, err = staleSockets(r, root); err != nil {
		return nil, err
	}
	if err := f.network.look(r.Stub.Pid, r.Descriptor.Sockets); err != nil {
		return nil, err
	}
	if f.clockOffsets, err = clockOffsets(process, r.Descriptor.Host); err != nil {
		return nil, err
	}
	if f.limits, err = process.Limits(); err != nil || len(f.limits) < descriptor.Resources {
		return nil, errors.Join(err, stub.ErrDied)
	}
	return f, nil
}

// findMappedFiles says which files the root has, byte for byte. Any doubt means
// no: the seed has them all.
func findMappedFiles(root int, files []descriptor.MappedFile, given map[string]bool, digests *digest.Cache) []bool {
	same := make([]bool, len(files))
	var hashers errgroup.Group
	hashers.SetLimit(runtime.GOMAXPROCS(0))
	for i, f := range files {
		if there, known := given[f.Path]; known || f.Path == "" {
			same[i] = there
			continue
		}
		fd, st, err := procfs.Lookup(root, f.Path, unix.RESOLVE_NO_SYMLINKS)
		if err != nil {
			continue
		}
		if st.Mode&unix.S_IFMT != unix.S_IFREG || uint64(st.Size) != f.Size {
			unix.Close(fd)
			continue
		}
		compare := func() error {
			defer unix.Close(fd)
			sum, err := digests.Of(fd, &st)
			same[i] = err == nil && sum == f.Digest
			return nil
		}
		if digests.Has(fd, &st) {
			_ = compare()
		} else {
			hashers.Go(compare)
		}
	}
	_ = hashers.Wait()
	return same
}

// checkNamedFiles finds what the stub would fail to open, or would open as
// another kind of thing, and says so in the user's terms.
func checkNamedFiles(root int, d *descriptor.Descriptor) error {
	check := func(path string, want uint32, use string) error {
		fd, st, err := procfs.Lookup(root, path, 0)
		if err == nil {
			unix.Close(fd)
			if st.Mode&unix.S_IFMT != want {
				err = errors.New("it is another type of file there")
			}
		}
		if err != nil {
			return fmt.Errorf("the child's root lacks %s, which the parent %s (%w); give the child's bundle the same image and mounts", path, use, err)
		}
		return nil
	}

	checked := make(map[string]bool)
	var errs []error
	once := func(path string, want uint32, use string) {
		// What /proc has depends on processes that don't exist yet.
		if !checked[path] && !strings.HasPrefix(path, "/proc/") {
			checked[path], errs = true, append(errs, check(path, want, use))
		}
	}
	for i := range d.Processes {
		process := &d.Processes[i]
		once(process.Cwd, unix.S_IFDIR, "had as its working directory")
		for _, fd := range process.FDs {
			switch f := &d.Files[fd.File]; {
			case f.Kind == descriptor.Named:
				once(f.Path, f.Type, fmt.Sprintf("had open on fd %d", fd.Number))
			case f.Kind == descriptor.PipeEnd && d.Pipes[f.Index].Path != "":
				once(d.Pipes[f.Index].Path, unix.S_IFIFO, fmt.Sprintf("had open on fd %d", fd.Number))
			}
		}
		for _, m := range process.Memory.Mappings {
			if m.Kind == descriptor.SharedFile {
				once(d.MappedFiles[m.File].Path, unix.S_IFREG, "had mapped for writing")
			}
		}
	}
	return errors.Join(errs...)
}
