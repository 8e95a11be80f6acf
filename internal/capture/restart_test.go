package capture

import (
	"testing"

	"golang.org/x/sys/unix"
)

func TestChildMakesAnInterruptedCallAgain(t *testing.T) {
	const rip, pointer, restart = 0x1002, 0x7ffd00000010, unix.SYS_RESTART_SYSCALL
	for name, c := range map[string]struct {
		nr       uint64
		result   int64
		rdi      uint64
		wchan    string
		rax, rip uint64
	}{
		"in user code":       {nr: noSyscall, result: restartSys, rax: 1<<64 + restartSys, rip: rip},
		"finished":           {nr: unix.SYS_READ, result: 7, rax: 7, rip: rip},
		"read":               {nr: unix.SYS_READ, result: restartSys, rax: unix.SYS_READ, rip: rip - 2},
		"epoll_wait":         {nr: unix.SYS_EPOLL_WAIT, result: -int64(unix.EINTR), rax: unix.SYS_EPOLL_WAIT, rip: rip - 2},
		"close is not":       {nr: unix.SYS_CLOSE, result: -int64(unix.EINTR), rax: 1<<64 - 4, rip: rip},
		"poll":               {nr: unix.SYS_POLL, result: restartBlock, rax: unix.SYS_POLL, rip: rip - 2},
		"restarted futex":    {nr: restart, result: restartBlock, wchan: "futex_do_wait", rax: unix.SYS_FUTEX, rip: rip - 2},
		"restarted sleep":    {nr: restart, result: restartBlock, rdi: pointer, wchan: "x64_sys_call", rax: unix.SYS_NANOSLEEP, rip: rip - 2},
		"restarted on clock": {nr: restart, result: restartBlock, rdi: 1, wchan: "x64_sys_call", rax: unix.SYS_CLOCK_NANOSLEEP, rip: rip - 2},
	} {
		regs := unix.PtraceRegs{Orig_rax: c.nr, Rax: uint64(c.result), Rdi: c.rdi, Rip: rip}
		hideInterruption(&regs)
		nr, known := interruptedCall(&regs, c.wchan)
		if got := rewound(regs, nr); !known || got.Rax != c.rax || got.Rip != c.rip {
			t.Errorf("%s: known %v, rax %d, rip %#x", name, known, int64(got.Rax), got.Rip)
		}
	}

	running := unix.PtraceRegs{Orig_rax: restart, Rax: 1<<64 + restartBlock}
	if _, known := interruptedCall(&running, "0"); known {
		t.Error("a restarted call was guessed at")
	}
}
