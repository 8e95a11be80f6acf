package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path/filepath"

	"github.com/urfave/cli/v2"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/ref"
)

func exportCommand() *cli.Command {
	return &cli.Command{
		Name:        "export",
		Usage:       "write a whole seed to a file",
		ArgsUsage:   "REF|NAME FILE",
		Description: `The file holds the parent's memory, unencrypted, and only its owner can read it. "-" is stdout.`,
		Flags:       []cli.Flag{scopeFlag()},
		Action: func(c *cli.Context) error {
			if err := checkArgs(c, 2, 2); err != nil {
				return err
			}
			if err := writeWhole(c.Args().Get(1), func(out io.Writer) error { return export(c, out) }); err != nil {
				return fmt.Errorf("cannot export %s: %w", ref.Redact(c.Args().First()), err)
			}
			return nil
		},
	}
}

// writeWhole puts a file in place only once write has succeeded. A pipe or a device
// is written as it is.
func writeWhole(path string, write func(io.Writer) error) error {
	if path == "-" && isTerminal(os.Stdout) {
		return errors.New("stdout is a terminal; name a file")
	}
	if path == "-" {
		return write(os.Stdout)
	}
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		f, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		return cmp.Or(write(f), f.Close())
	}
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	f, err := os.CreateTemp(filepath.Dir(path), ".runm-export-")
	if err != nil {
		return fmt.Errorf("make %s: %w", path, errors.Unwrap(err))
	}
	if err = cmp.Or(write(f), f.Sync(), f.Close()); err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		_ = os.Remove(f.Name())
		return err
	}
	if dir, err := os.Open(filepath.Dir(path)); err == nil {
		_ = dir.Sync() // Not every file system can.
		dir.Close()
	}
	return nil
}

// socketPair returns the way by which a file's bytes pass to or from the daemon.
// Unlike the file itself, that can't keep it waiting once this command has gone.
func socketPair() (ours, theirs *os.File, _ error) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, nil, os.NewSyscallError("socketpair", err)
	}
	return os.NewFile(uintptr(fds[0]), "daemon"), os.NewFile(uintptr(fds[1]), "daemon"), nil
}

func export(c *cli.Context, out io.Writer) error {
	ours, theirs, err := socketPair()
	if err != nil {
		return err
	}
	defer ours.Close()
	ctx, cancel := signal.NotifyContext(c.Context, unix.SIGINT, unix.SIGTERM)
	defer cancel()
	var p progress
	defer p.show("Exporting")()

	copied := make(chan error, 1)
	go func() {
		_, err := io.Copy(io.MultiWriter(out, &p), ours)
		if copied <- err; err != nil {
			cancel()
		}
	}()
	_, err = control.Export.Follow(ctx, c.String("node"), seedOf(c, c.Args().First()), func(e control.Event) { p.total.Store(e.Total) }, theirs)
	if theirs.Close(); err == nil {
		return <-copied
	}
	select {
	case failed := <-copied:
		return cmp.Or(failed, err)
	default:
		return err
	}
}

func importCommand() *cli.Command {
	return &cli.Command{
		Name:        "import",
		Usage:       "make a seed of an exported one, and print its ref",
		ArgsUsage:   "FILE",
		Description: `Its children need --bundle. It has the time to live that it had, unless --ttl is given. "-" is stdin.`,
		Flags:       []cli.Flag{nameFlag(), scopeFlag(), ttlFlag(), replicasFlag()},
		Action: func(c *cli.Context) error {
			if err := checkArgs(c, 1, 1); err != nil {
				return err
			}
			if err := importSeed(c, c.Args().First()); err != nil {
				return fmt.Errorf("cannot import %s: %w", ref.RedactAll(c.Args().First()), err)
			}
			return nil
		},
	}
}

func importSeed(c *cli.Context, path string) (err error) {
	request := control.ImportRequest{Name: c.String("name"), Scope: c.String("scope"), Replicas: c.Int("replicas")}
	if request.TTL, err = ttlOf(c); err != nil {
		return err
	}
	in := os.Stdin
	if path != "-" {
		if in, err = os.Open(path); err != nil {
			return errors.Unwrap(err)
		}
		defer in.Close()
	}
	ours, theirs, err := socketPair()
	if err != nil {
		return err
	}
	defer theirs.Close()
	var p progress
	if info, err := in.Stat(); err == nil && info.Mode().IsRegular() {
		p.total.Store(uint64(info.Size()))
	}

	ctx, cancel := context.WithCancelCause(c.Context)
	defer cancel(nil)
	go func() {
		defer ours.Close()
		if _, err := io.Copy(io.MultiWriter(ours, &p), in); err != nil {
			cancel(err)
		}
	}()
	stop := p.show("Importing")
	reply, err := control.Import.Follow(ctx, c.String("node"), request, func(control.Event) {}, theirs)
	if stop(); err != nil {
		return cmp.Or(context.Cause(ctx), err)
	}
	_, err = fmt.Fprintln(c.App.Writer, reply.Ref)
	return err
}
