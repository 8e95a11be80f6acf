package integration

import "testing"

// The prepare sends the signal itself, by opening a watched file.
func TestSignalDuringThePrepareInterruptsACall(t *testing.T) {
	for name, c := range map[string]struct{ restart, call, want string }{
		"pause":     {"True", `libc.pause()`, "(-1, 4, 1)"},
		"sleep":     {"True", `libc.usleep(2_000_000_000)`, "(-1, 4, 1)"},
		"read":      {"False", `libc.read(pipe[0], buffer, 1)`, "(-1, 4, 1)"},
		"restarted": {"True", `libc.read(pipe[0], buffer, 1)`, "(1, 0, 1)"},
	} {
		t.Run(name, func(t *testing.T) {
			node, b := newNode(t), pythonBundle(t, "holder.py").LikeDocker()
			parent := node.Warm(b)
			parent.Evaluates(
				`got := [], signal.signal(signal.SIGIO, lambda *_: got.append(1)), signal.siginterrupt(signal.SIGIO, not `+c.restart+`)`,
				`pipe := os.pipe2(0), buffer := ctypes.create_string_buffer(1), os.set_blocking(pipe[1], False), [in_thread(int) for _ in range(8)]`,
				`open("/tmp/bell", "w").write("x"), watcher := libc.inotify_init(), libc.inotify_add_watch(watcher, b"/tmp/bell", 0x20)`,
				`fcntl.fcntl(watcher, fcntl.F_SETOWN, 1), fcntl.fcntl(watcher, fcntl.F_SETFL, os.O_ASYNC)`,
			)
			if name == "restarted" {
				parent.Evaluates(`signal.set_wakeup_fd(pipe[1])`)
			}
			parent.Send(`print("waiting") or ctypes.set_errno(0) * () + (` + c.call + `, ctypes.get_errno(), len(got))`)
			parent.Expect("waiting")
			node.AwaitAsleep(parent.ID)
			node.Fork(node.Prepare(parent.ID), b).Expect(c.want)
			parent.Expect(c.want)
		})
	}
}

func TestCallsOnSocketsWithTimeoutsAreNotInterrupted(t *testing.T) {
	node := newNode(t)
	parent := node.Warm(pythonBundle(t, "holder.py"))
	parent.Evaluates(
		`patient := lambda s: [s.setsockopt(1, o, struct.pack("2q", 999, 0)) for o in (socket.SO_SNDTIMEO, socket.SO_RCVTIMEO)] and s`,
		`server := socket.create_server("\0s", family=socket.AF_UNIX, backlog=0), first := socket.socket(socket.AF_UNIX), first.connect("\0s")`,
		`second := patient(socket.socket(socket.AF_UNIX)), pair := socket.socketpair(), patient(pair[0]), pipe := os.pipe()`,
	)
	for call, wake := range map[string]string{
		`libc.connect(second.fileno(), b"\1\0\0s", 4) + 1`:         `server.accept()`,
		`libc.splice(pair[0].fileno(), None, pipe[1], None, 1, 0)`: `pair[1].send(b"x")`,
	} {
		parent.Evaluates(`got := [], waiter := threading.Thread(target=lambda: got.append(` + call + `)), waiter.start()`)
		parent.Evaluates(`any(open(f"/proc/self/task/{waiter.native_id}/syscall").read().split()[0] in ("42", "275") or time.sleep(0.001) for _ in iter(int, 1))`)
		node.Prepare(parent.ID)
		parent.Answers(`[`+wake+`, waiter.join()] and got`, "[1]")
	}
}
