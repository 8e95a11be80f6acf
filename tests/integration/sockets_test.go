package integration

import (
	"fmt"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
)

// Evaluates has holder.py evaluate each expression, for its effect.
func (c *container) Evaluates(expressions ...string) {
	c.t.Helper()
	for _, e := range expressions {
		c.Answers("["+e+"] and 1", "1")
	}
}

func TestSocketsFork(t *testing.T) {
	origin, target, b := newNode(t), newNode(t), pythonBundle(t, "holder.py").LikeDocker()
	parent := origin.Warm(b)
	parent.Evaluates(
		`server := socket.create_server(("127.0.0.1", 80), backlog=7), server.setsockopt(6, socket.TCP_NODELAY, 1)`,
		`client := socket.create_connection(("127.0.0.1", 80)), accepted := server.accept()[0], client.send(b"tcp")`,
		`waiting := socket.create_connection(("127.0.0.1", 80)), server.setblocking(False)`,
		`udp := socket.socket(type=socket.SOCK_DGRAM), udp.bind(("127.0.0.1", 53)), udp.connect(("127.0.0.1", 53))`,
		`local := socket.create_server("/tmp/socket", family=socket.AF_UNIX), os.chmod("/tmp/socket", 0o640)`,
		`pair := socket.socketpair(), pair[0].send(b"one"), pair[1].send(b"two"), pair[1].shutdown(socket.SHUT_WR)`,
		`widow := socket.socketpair(), widow[1].send(b"last"), widow[1].close()`,
	)
	child := target.Fork(origin.Prepare(parent.ID), b)

	for _, c := range []*container{parent, child} {
		c.Answers(`server.getsockopt(6, socket.TCP_NODELAY), server.getsockname(), os.get_blocking(server.fileno())`, "(1, ('127.0.0.1', 80), False)")
		c.Answers(`udp.send(b"udp"), udp.recv(9)`, "(3, b'udp')")
		c.Answers(`socket.socket(socket.AF_UNIX).connect("/tmp/socket"), bool(local.accept()), oct(os.stat("/tmp/socket").st_mode)`, "(None, True, '0o140640')")
		c.Answers(`pair[1].recv(9), pair[0].recv(9), pair[0].recv(9), pair[0].send(b"x"), pair[1].recv(9)`, "(b'one', b'two', b'', 1, b'x')")
		c.Answers(`widow[0].recv(9), widow[0].recv(9)`, "(b'last', b'')")
	}
	parent.Answers(`accepted.recv(9), bool(server.accept())`, "(b'tcp', True)")
	child.Answers(`select.select([server, accepted], [], [], 0)[0] == [accepted]`, "True")
	child.Answers(`libc.read(accepted.fileno(), b"x", 1), os.strerror(ctypes.get_errno())`, "(-1, 'Connection reset by peer')")
	child.Answers(`socket.create_connection(("127.0.0.1", 80)).send(b"new"), server.accept()[0].recv(9)`, "(3, b'new')")
}

func TestListenerMovesToTheChildsAddress(t *testing.T) {
	onNodesNetwork := func(s *specs.Spec) {
		for i, ns := range s.Linux.Namespaces {
			if ns.Type == specs.NetworkNamespace {
				s.Linux.Namespaces = append(s.Linux.Namespaces[:i], s.Linux.Namespaces[i+1:]...)
			}
		}
	}
	origin, target, b := newNode(t), newNode(t), pythonBundle(t, "holder.py").Edit(onNodesNetwork)
	parent := origin.Warm(b)
	parent.Evaluates(fmt.Sprintf(`server := socket.create_server((%q.split(":")[0], 8080))`, origin.Addr))
	ref := origin.Prepare(parent.ID)

	target.Fork(ref, b).Answers(fmt.Sprintf(`server.getsockname() == (%q.split(":")[0], 8080)`, target.Addr), "True")
	origin.Runm("run", "--bundle", b.Dir, "--fork-from", ref, newID()).Fails("port 8080", "already in use")
}

func TestEventLoopsFork(t *testing.T) {
	node, b := newNode(t), pythonBundle(t, "holder.py")
	parent := node.Warm(b)
	parent.Evaluates(
		`counter := os.eventfd(5), semaphore := os.eventfd(2, os.EFD_SEMAPHORE), idle := os.eventfd(0, os.EFD_NONBLOCK)`,
		`poll := select.epoll(), [poll.register(fd, select.EPOLLIN) for fd in (0, counter, idle)]`,
		`loop := __import__("asyncio").new_event_loop()`,
	)
	for _, c := range []*container{node.Fork(node.Prepare(parent.ID), b), parent} {
		c.Answers(`poll.poll(0) == [(counter, 1)], os.eventfd_read(counter), os.eventfd_read(semaphore), os.eventfd_read(semaphore)`, "(True, 5, 1, 1)")
		c.Answers(`loop.run_until_complete(loop.run_in_executor(None, int, "7"))`, "7")
		c.Send(`print("waiting") or poll.poll()`)
		c.Expect("waiting")
		c.Answers("8", "[(0, 1)]")
		c.Expect("8")
	}
}

func TestSocketsAreTheBundlesUsers(t *testing.T) {
	node, b := newNode(t), pythonBundle(t, "holder.py").Edit(asNobody)
	parent := node.Warm(b)
	parent.Evaluates(`pair := socket.socketpair(), pair[0].setsockopt(1, socket.SO_SNDBUF, 200000), pair[0].sendall(bytes(300000))`)
	child := node.Fork(node.Prepare(parent.ID), b)
	child.Answers(`__import__("struct").unpack("3i", pair[0].getsockopt(1, socket.SO_PEERCRED, 12))`, "(1, 65534, 65534)")
	child.Answers(`len(pair[1].recv(400000))`, "300000")
}

func TestEventLoopSeesTheEndOfANullStdin(t *testing.T) {
	node := newNode(t)
	parent := node.Warm(pythonBundle(t, "holder.py"))
	parent.Evaluates(`poll := select.epoll(), poll.register(0), __import__("atexit").register(lambda: print(len(poll.poll(0))))`)
	if got := node.Runm("fork", node.Prepare(parent.ID)).OK(); got != "1" {
		t.Errorf("the child saw %s events", got)
	}
}
