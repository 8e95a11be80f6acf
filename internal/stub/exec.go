package stub

import "golang.org/x/sys/unix"

// Exec adds the steps that replace the stub with a program, which gets its stdio
// and no blocked signal. After a Pause, Process.Release tells how that went.
func (p *Program) Exec(path string, args, env []string) {
	vector := func(list []string) uint64 {
		addrs := make([]uint64, len(list)+1)
		for i, s := range list {
			addrs[i] = p.Bytes(append([]byte(s), 0))
		}
		return p.Words(addrs...)
	}
	p.Call("close descriptors", unix.SYS_CLOSE_RANGE, ControlFD, -1, unix.CLOSE_RANGE_CLOEXEC)
	p.Call("unblock signals", unix.SYS_RT_SIGPROCMASK, unix.SIG_SETMASK, p.Words(0), 0, 8)
	p.Call("exec "+path, unix.SYS_EXECVE, path, vector(args), vector(env))
}
