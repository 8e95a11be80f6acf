package integration

import (
	"fmt"
	"net"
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

func TestUnixClientInAnotherNetworkStaysWithTheParent(t *testing.T) {
	node, b := newNode(t), pythonBundle(t, "holder.py").LikeDocker()
	parent := node.Warm(b)
	parent.Evaluates(`server := socket.create_server("/tmp/socket", family=socket.AF_UNIX)`)
	client, err := net.Dial("unix", fmt.Sprintf("/proc/%d/root/tmp/socket", node.State(parent.ID).Pid))
	must(t, err)
	defer client.Close()
	_, err = client.Write([]byte("early"))
	must(t, err)
	parent.Evaluates(`accepted := server.accept()[0]`)

	child := node.Fork(node.Prepare(parent.ID), b)
	_, err = client.Write([]byte("late"))
	must(t, err)
	child.Answers(`accepted.recv(9), accepted.recv(9)`, "(b'early', b'')")
	parent.Answers(`accepted.recv(9)`, "b'earlylate'")
}

func TestResetConnectionKeepsItsFamily(t *testing.T) {
	node, b := newNode(t), pythonBundle(t, "holder.py").LikeDocker()
	parent := node.Warm(b)
	parent.Evaluates(`server := socket.create_server(("::1", 80), family=socket.AF_INET6), client := socket.create_connection(("::1", 80))`)
	child := node.Fork(node.Prepare(parent.ID), b)
	child.Answers(`len(client.getsockname()), client.setsockopt(41, socket.IPV6_TCLASS, 16)`, "(4, None)")
	child.Answers(`libc.read(client.fileno(), b"x", 1), os.strerror(ctypes.get_errno())`, "(-1, 'Connection reset by peer')")
}

func TestDatagramsAndNetlinkFork(t *testing.T) {
	origin, target, b := newNode(t), newNode(t), pythonBundle(t, "holder.py").LikeDocker()
	parent := origin.Warm(b)
	parent.Evaluates(
		`unix := lambda: socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM), os.chdir("/tmp")`,
		`packets := socket.socketpair(type=socket.SOCK_SEQPACKET), [packets[0].send(m) for m in (b"a", b"", bytes(100000), b"")]`,
		`many := socket.socketpair(type=socket.SOCK_DGRAM), texts := [bytes([n]) * (n % 50 == 9 and 30000 or n % 4) for n in range(150)], len(list(map(many[0].send, texts)))`,
		`full := socket.socketpair(), full[0].setblocking(False), sent := sum(iter(lambda: max(0, libc.write(full[0].fileno(), bytes(9999), 9999)), 0))`,
		`log := unix(), log.bind("log"), client := unix(), client.connect("log"), named := unix(), named.bind("\0named")`,
		`client.send(b"one"), named.sendto(b"two", "log"), os.chdir("/")`,
		`route := socket.socket(socket.AF_NETLINK, socket.SOCK_RAW), route.bind((77, 1)), route.setsockopt(270, 1, 33)`,
		`group := socket.socket(type=socket.SOCK_DGRAM), group.bind(("", 5000)), membership := socket.inet_aton("239.1.2.3") + socket.inet_aton("127.0.0.1")`,
		`group.setsockopt(0, socket.IP_ADD_MEMBERSHIP, membership)`,
		`six := socket.socket(socket.AF_INET6, socket.SOCK_DGRAM), six.bind(("::1", 5001)), six.setsockopt(41, socket.IPV6_RECVHOPLIMIT, 1)`,
		`membership6 := socket.inet_pton(socket.AF_INET6, "ff02::99") + b"\1\0\0\0", six.setsockopt(41, socket.IPV6_JOIN_GROUP, membership6)`,
		`server6 := socket.create_server(("::", 8080), family=socket.AF_INET6, dualstack_ipv6=True)`,
	)
	child := target.Fork(origin.Prepare(parent.ID), b)

	const getLink = `bytes([32, 0, 0, 0, 18, 0, 1, 0]) + bytes(12) + bytes([1]) + bytes(11)`
	for _, c := range []*container{parent, child} {
		c.Answers(`[len(packets[1].recv(1 << 20, socket.MSG_DONTWAIT)) for _ in range(4)], select.select(packets, [], [], 0)[0]`, "([1, 0, 100000, 0], [])")
		c.Answers(`[many[1].recv(1 << 20, socket.MSG_DONTWAIT) for _ in texts] == texts, select.select(many, [], [], 0)[0]`, "(True, [])")
		c.Answers(`len(full[1].recv(1 << 20, socket.MSG_PEEK)) == sent, full[0].getsockopt(1, socket.SO_SNDBUF) == unix().getsockopt(1, socket.SO_SNDBUF)`, "(True, True)")
		c.Answers(`client.send(b"three"), [log.recvfrom(9) for _ in range(3)]`, `(5, [(b'one', None), (b'two', b'\x00named'), (b'three', None)])`)
		c.Answers(`route.getsockname(), route.getsockopt(270, 9, 8)[:5].hex(), route.send(`+getLink+`), b"lo\0" in route.recv(9999)`, "((77, 1), '0100000001', 32, True)")
		c.Answers(`group.setsockopt(0, socket.IP_DROP_MEMBERSHIP, membership), six.setsockopt(41, socket.IPV6_LEAVE_GROUP, membership6)`, "(None, None)")
		c.Answers(`six.sendto(b"six", ("::1", 5001)), six.recvmsg(9, 99)[1][0][1] == socket.IPV6_HOPLIMIT`, "(3, True)")
		c.Answers(`[bool(socket.create_connection((host, 8080)) and server6.accept()) for host in ("::1", "127.0.0.1")]`, "[True, True]")
	}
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
