package testbed

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

// A Result is what a finished command left.
type Result struct {
	Stdout, Stderr string
	Code           int // 128 plus the signal, if one ended it
	Elapsed        time.Duration
}

// Run runs cmd on the node to its end. Its output goes to files, not pipes,
// since a container that it leaves running would keep a pipe from ending.
func (n *Node) Run(cmd *exec.Cmd) (Result, error) {
	stdout, err := newTranscript()
	if err != nil {
		return Result{}, err
	}
	defer stdout.Close()
	cmd.Stdout = stdout
	p, err := n.start(cmd)
	if err != nil {
		return Result{}, err
	}
	defer p.Close()
	code, err := p.Wait()
	elapsed := time.Since(p.Started)
	return Result{Stdout: readTranscript(stdout), Stderr: p.Stderr(), Code: code, Elapsed: elapsed}, err
}

// A Process is a running command to talk to, line by line. No call waits for
// longer than Patience.
type Process struct {
	Started time.Time

	cmd           *exec.Cmd
	exited        chan struct{}
	stdin, stdout *os.File
	lines         *bufio.Reader
	stderr        *os.File
}

// Start starts cmd on the node, with pipes for its stdin and stdout. The input
// lines wait in the pipe before it starts. The caller must Close the process.
func (n *Node) Start(cmd *exec.Cmd, input ...string) (_ *Process, err error) {
	var ours [2]*os.File
	defer func() {
		if err != nil {
			closeAll(ours[:]...)
		}
	}()
	var stdin, stdout *os.File
	defer func() { closeAll(stdin, stdout) }()
	if stdin, ours[0], err = os.Pipe(); err != nil {
		return nil, err
	}
	if ours[1], stdout, err = os.Pipe(); err != nil {
		return nil, err
	}
	for _, line := range input {
		if err := writeLine(ours[0], line); err != nil {
			return nil, err
		}
	}
	cmd.Stdin, cmd.Stdout = stdin, stdout
	p, err := n.start(cmd)
	if err != nil {
		return nil, err
	}
	p.stdin, p.stdout, p.lines = ours[0], ours[1], bufio.NewReader(ours[1])
	return p, nil
}

func (n *Node) start(cmd *exec.Cmd) (*Process, error) {
	stderr, err := newTranscript()
	if err != nil {
		return nil, err
	}
	cmd.Stderr = stderr
	p := &Process{cmd: cmd, stderr: stderr}
	err = n.InNetwork(func() error {
		p.Started = time.Now()
		return cmd.Start()
	})
	if err != nil {
		return nil, errors.Join(err, stderr.Close())
	}
	p.exited = watch(cmd)
	return p, nil
}

// Pid returns the command's pid, which is not that of a container it runs.
func (p *Process) Pid() int { return p.cmd.Process.Pid }

// Signal sends a signal to the command.
func (p *Process) Signal(sig os.Signal) error { return p.cmd.Process.Signal(sig) }

// Send writes a line to stdin.
func (p *Process) Send(line string) error { return p.explain("write to", writeLine(p.stdin, line)) }

// CloseStdin gives the reader of stdin an end of file.
func (p *Process) CloseStdin() error { return p.stdin.Close() }

// ReadLine returns the next line of stdout, without its newline. At the end of
// the output the error is io.EOF, wrapped.
func (p *Process) ReadLine() (string, error) {
	if err := p.stdout.SetReadDeadline(time.Now().Add(Patience())); err != nil {
		return "", err
	}
	line, err := p.lines.ReadString('\n')
	if errors.Is(err, io.EOF) && line != "" {
		err = nil
	}
	return strings.TrimSuffix(line, "\n"), p.explain("read from", err)
}

// Expect fails unless the next line of stdout is want.
func (p *Process) Expect(want string) error {
	got, err := p.ReadLine()
	if err == nil && got != want {
		return p.explain("read from", fmt.Errorf("got %q, want %q", got, want))
	}
	return err
}

// Ask sends a line, and returns the next line of stdout.
func (p *Process) Ask(line string) (string, error) {
	if err := p.Send(line); err != nil {
		return "", err
	}
	return p.ReadLine()
}

// Stderr returns all that has been written to stderr so far.
func (p *Process) Stderr() string { return readTranscript(p.stderr) }

// Wait waits for the command, and returns its exit code as a shell would.
func (p *Process) Wait() (int, error) {
	select {
	case <-p.exited:
		return exitCode(p.cmd.ProcessState.Sys().(syscall.WaitStatus)), nil
	case <-time.After(Patience()):
		return 0, p.explain("wait for", os.ErrDeadlineExceeded)
	}
}

// Succeed is Wait, with any exit code but 0 as an error.
func (p *Process) Succeed() error {
	code, err := p.Wait()
	if code != 0 {
		return p.explain("wait for", fmt.Errorf("exit code %d", code))
	}
	return err
}

// Close kills the command if it still runs, and closes the pipes.
func (p *Process) Close() {
	_ = p.cmd.Process.Kill() // It has usually ended.
	_, _ = p.Wait()
	closeAll(p.stdin, p.stdout, p.stderr)
}

func (p *Process) explain(verb string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s `%s`: %w; its stderr: %q", verb, describe(p.cmd), err, p.Stderr())
}

// describe renders a command, without the flags that every command has.
func describe(cmd *exec.Cmd) string {
	args := cmd.Args[1:]
	for len(args) > 1 && (args[0] == "--root" || args[0] == "--node") {
		args = args[2:]
	}
	return filepath.Base(cmd.Path) + " " + strings.Join(args, " ")
}

// watch reaps a started command, and then closes the channel.
func watch(cmd *exec.Cmd) chan struct{} {
	exited := make(chan struct{})
	go func() {
		_ = cmd.Wait() // The status is in cmd.ProcessState.
		close(exited)
	}()
	return exited
}

func writeLine(pipe *os.File, line string) error {
	if err := pipe.SetWriteDeadline(time.Now().Add(Patience())); err != nil {
		return err
	}
	_, err := pipe.WriteString(line + "\n")
	return err
}

// newTranscript makes a file for output. It keeps its name, since a file with
// none is harder to fork, and appends, since many processes may share it.
func newTranscript() (*os.File, error) {
	file, err := os.CreateTemp("/run", "output-")
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return os.OpenFile(file.Name(), os.O_RDWR|os.O_APPEND, 0)
}

func readTranscript(file *os.File) string {
	data, _ := io.ReadAll(io.NewSectionReader(file, 0, math.MaxInt64)) // Some is better than none.
	return string(data)
}

// closeAll closes files that may be nil, or closed already.
func closeAll(files ...*os.File) {
	for _, file := range files {
		_ = file.Close()
	}
}
