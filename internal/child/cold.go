package child

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/moby/sys/user"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/confine"
	"github.com/runm-project/runm/internal/procfs"
	"github.com/runm-project/runm/internal/stub"
)

// CanStartCold reports whether CreateCold knows the bundle, and would leave no trace
// in it if it failed.
func (r *Request) CanStartCold() bool {
	return !r.hasHooks() && r.Process.AppArmorProfile == "" && !confine.DropsCaps(r.Config, r.Process) &&
		CheckBundle(r.Spec, len(r.Process.ExtraFiles) > 0) == nil && r.isLean()
}

// CreateCold makes a container that is no child the lean way: its stub executes the
// bundle's program when it is released. filter is the bundle's compiled profile.
//
// Its errors are not runc's, and it refuses a few things that libcontainer takes. So
// after one, the caller leaves the container to libcontainer.
func CreateCold(ctx context.Context, r Request, filter *confine.Filter) (process *stub.Process, _ error) {
	const fd, pointer = stub.ControlFD, confine.AnyPointer
	if !filter.Allows(unix.SYS_READ, fd, pointer, 1) || !filter.Allows(unix.SYS_RT_SIGPROCMASK, unix.SIG_SETMASK, pointer, 0, 8) ||
		!filter.Allows(unix.SYS_CLOSE_RANGE, fd, math.MaxUint64, unix.CLOSE_RANGE_CLOEXEC) {
		return nil, errors.New("the seccomp profile forbids the stub's last steps")
	}
	r.Base = stub.DefaultBase
	r.Resume = func(s *stub.Process) (Resumed, error) { return Resumed{}, r.loadProgram(ctx, s, filter) }
	err := r.create(ctx, func(dir string, b *built, _ Resumed) error {
		process = b.stub
		return errors.Join(markCreated(dir), r.saveState(dir, b.state), os.Remove(filepath.Join(dir, unfinishedFile)))
	})
	if err != nil {
		return nil, err
	}
	return process, nil
}

// loadProgram leaves the stub confined, and about to execute.
func (r *Request) loadProgram(ctx context.Context, s *stub.Process, filter *confine.Filter) error {
	if strings.ContainsRune(strings.Join(r.Process.Args, "")+r.Process.Cwd, 0) {
		return errors.New("the command has a NUL")
	}
	env, err := environment(r.Process.Env, func() (string, error) { return findHome(s.Pid, r.Process.UID) })
	if err != nil {
		return err
	}
	policy := &confine.Policy{Creds: confine.CredsBeforeExec(r.Config, r.Process), Filter: filter}
	p := s.Program()
	// No link in /proc may lead the program out of its root.
	how := p.Words(unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0, unix.RESOLVE_NO_MAGICLINKS)
	cwd := p.Call("open the working directory", unix.SYS_OPENAT2, unix.AT_FDCWD, r.Process.Cwd, how, unix.SizeofOpenHow).Result()
	p.Call("enter the working directory", unix.SYS_FCHDIR, cwd)
	p.Call("close descriptors", unix.SYS_CLOSE_RANGE, stub.ControlFD+1, -1, 0)
	policy.Become(p, policy.Creds)
	if _, err := s.Run(ctx, p); err != nil {
		return err
	}
	path, err := findProgram(ctx, s, r.Process.Args[0], env)
	if err != nil {
		return err
	}
	p = s.Program()
	policy.Seal(p)
	policy.Drop(p, policy.Creds)
	p.Pause()
	p.Exec(path, r.Process.Args, env)
	_, err = s.Run(ctx, p)
	return err
}

// environment keeps the last value of each variable, and gives $HOME one if it has none.
func environment(given []string, home func() (string, error)) (env []string, _ error) {
	values := make(map[string]string)
	for _, entry := range slices.Backward(given) {
		name, value, ok := strings.Cut(entry, "=")
		if !ok || name == "" || strings.ContainsRune(entry, 0) {
			return nil, errors.New("the environment is invalid")
		}
		if _, later := values[name]; !later {
			if values[name] = value; entry != "HOME=" {
				env = append(env, entry)
			}
		}
	}
	if slices.Reverse(env); values["HOME"] != "" {
		return env, nil
	}
	dir, err := home()
	return append(env, "HOME="+dir), err
}

// findHome looks a user up in the container whose init is pid.
func findHome(pid, uid int) (string, error) {
	const maxSize = 1 << 20
	fd, st, err := procfs.Process(pid).Lookup("/etc/passwd", unix.RESOLVE_NO_SYMLINKS)
	if errors.Is(err, unix.ENOENT) {
		return "/", nil
	}
	if err != nil {
		return "", fmt.Errorf("open /etc/passwd: %w", err)
	}
	defer unix.Close(fd)
	if st.Mode&unix.S_IFMT != unix.S_IFREG || st.Size > maxSize {
		return "", errors.New("/etc/passwd is no small file")
	}
	file, err := os.Open(procfs.Self.FD(fd))
	if err != nil {
		return "", err
	}
	defer file.Close()
	users, err := user.ParsePasswdFilter(io.LimitReader(file, maxSize), func(u user.User) bool { return u.Uid == uid })
	if len(users) == 0 {
		return "/", err
	}
	return users[0].Home, err
}

// findProgram searches $PATH with the stub's rights.
func findProgram(ctx context.Context, s *stub.Process, name string, env []string) (string, error) {
	if strings.Contains(name, "/") {
		return name, checkProgram(ctx, s, name)
	}
	for _, entry := range env {
		dirs, isPath := strings.CutPrefix(entry, "PATH=")
		if !isPath {
			continue
		}
		for _, dir := range filepath.SplitList(dirs) {
			if !filepath.IsAbs(dir) {
				return "", errors.New("$PATH has a relative directory")
			}
			if path := filepath.Join(dir, name); checkProgram(ctx, s, path) == nil {
				return path, nil
			}
		}
	}
	return "", fmt.Errorf("%s is not in $PATH", name)
}

func checkProgram(ctx context.Context, s *stub.Process, path string) error {
	// With a slash after it, anything but a directory is an error.
	for suffix, want := range []unix.Errno{0, unix.ENOTDIR} {
		p := s.Program()
		p.Call("find "+path, unix.SYS_FACCESSAT2, unix.AT_FDCWD, path+"/"[:suffix], unix.X_OK, unix.AT_EACCESS).
			Tolerate(unix.ENOENT, unix.ENOTDIR, unix.EACCES)
		if result, err := s.Run(ctx, p); err != nil || unix.Errno(-result) != want {
			return errors.Join(fmt.Errorf("%s is no program", path), err)
		}
	}
	return nil
}
