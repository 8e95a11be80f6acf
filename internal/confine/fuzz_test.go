package confine

import (
	"testing"

	"golang.org/x/sys/unix"
)

// The parent chooses its filters. Each ends, and notifies only if MayNotify says so.
func FuzzFilter(f *testing.F) {
	const loadCall, skipUnlessOne, notify, allow = "\x20\x00\x00\x00\x00\x00\x00\x00", "\x15\x00\x00\x01\x01\x00\x00\x00", "\x06\x00\x00\x00\x00\x00\xc0\x7f", "\x06\x00\x00\x00\x00\x00\xff\x7f"
	f.Add([]byte(loadCall+skipUnlessOne+notify+allow), uint32(1))
	f.Add([]byte(loadCall+"\x16\x00\x00\x00\x00\x00\x00\x00"), uint32(unix.SECCOMP_RET_USER_NOTIF))
	f.Fuzz(func(t *testing.T, bpf []byte, call uint32) {
		filter := &Filter{BPF: bpf}
		// The kernel takes no other kind of return.
		for n := range len(bpf) / instructionSize {
			if code := filter.instruction(n).Code; code&7 == unix.BPF_RET && code&^unix.BPF_A != unix.BPF_RET {
				bpf[n*instructionSize], bpf[n*instructionSize+1] = unix.BPF_RET, 0
			}
		}
		if filter.run(&[16]uint32{call})&unix.SECCOMP_RET_ACTION_FULL == unix.SECCOMP_RET_USER_NOTIF && !filter.MayNotify() {
			t.Errorf("%x notifies of call %d", bpf, call)
		}
	})
}
