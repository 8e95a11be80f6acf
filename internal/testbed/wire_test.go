package testbed

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestDelayHoldsPacketsBothWays(t *testing.T) {
	a, b := addNode(t), addNode(t)
	near, far := connect(t, a, b)
	for _, delay := range []time.Duration{10 * time.Millisecond, 30 * time.Millisecond} {
		must(t, a.Impair(Faults{Delay: delay}))
		for _, ends := range [][2]*net.TCPConn{{near, far}, {far, near}} {
			start := time.Now()
			expectIntact(t, ends[0], ends[1], 100)
			if took := time.Since(start); took < delay {
				t.Errorf("took %v with a delay of %v", took, delay)
			}
		}
	}
}

func TestLossCostsRetransmissionsButNoBytes(t *testing.T) {
	a, b := addNode(t), addNode(t)
	from, to := connect(t, a, b)
	must(t, b.Impair(Faults{Loss: 0.03, Seed: 1}))
	expectIntact(t, from, to, 512<<10)
	if tcpInfo(t, from).Total_retrans == 0 {
		t.Error("nothing was retransmitted")
	}
}

func TestDamageReachesTheReaderOncePerPacket(t *testing.T) {
	for _, mtu := range []int{defaultMTU, maxMTU} {
		a, b := addNode(t), addNode(t)
		must(t, errors.Join(a.SetMTU(mtu), b.SetMTU(mtu), a.Impair(Faults{Damage: 1})))
		from, to := connect(t, a, b)
		sent := send(from, 300_001)
		wrong := 0
		for i, got := range receive(t, to, len(sent)) {
			if got != sent[i] {
				wrong++
			}
		}
		if wrong < len(sent)/mtu || wrong > int(tcpInfo(t, from).Data_segs_out) {
			t.Errorf("MTU %d: %d wrong bytes of %d; want one a packet", mtu, wrong, len(sent))
		}
	}
}

func TestStallStopsAtTheMarkUntilRepair(t *testing.T) {
	const mark = 10_001
	a, b := addNode(t), addNode(t)
	from, to := connect(t, a, b)
	must(t, a.Impair(Faults{StallAfter: mark}))
	sent := send(from, 3*mark)
	got := receive(t, to, mark)
	expectSilence(t, to, 50*time.Millisecond)
	// Handshakes pass, and so does payload in the other direction.
	caller, callee := connect(t, b, a)
	expectIntact(t, caller, callee, 100_000)

	must(t, a.Repair())
	if !bytes.Equal(append(got, receive(t, to, 2*mark)...), sent) {
		t.Error("the bytes are wrong")
	}
}

func TestCutLinkOutlastsImpairButNotRepair(t *testing.T) {
	a, b := addNode(t), addNode(t)
	from, to := connect(t, a, b)
	must(t, errors.Join(a.CutLink(), a.Impair(Faults{})))
	send(from, 1)
	expectSilence(t, to, 20*time.Millisecond)
	must(t, a.MendLink())
	receive(t, to, 1)

	must(t, a.CutLink())
	send(from, 1)
	expectSilence(t, to, 20*time.Millisecond)
	must(t, a.Repair())
	receive(t, to, 1)
}

func TestPartitionPartsOnlyItsGroups(t *testing.T) {
	a, b, bystander := addNode(t), addNode(t), addNode(t)
	near, far := connect(t, a, b)
	for _, undo := range []func() error{cluster.Heal, b.Repair} {
		must(t, cluster.Partition([]*Node{a}, []*Node{b}))
		send(near, 1)
		send(far, 1)
		expectSilence(t, far, 20*time.Millisecond)
		expectSilence(t, near, 20*time.Millisecond)
		for _, n := range []*Node{a, b} {
			from, to := connect(t, n, bystander)
			expectIntact(t, from, to, 1)
		}
		must(t, undo())
		receive(t, far, 1)
		receive(t, near, 1)
	}
}

func TestTrafficCountsEachDirection(t *testing.T) {
	const size = 1 << 20
	a, b := addNode(t), addNode(t)
	from, to := connect(t, a, b)
	expectIntact(t, from, to, size)
	if sent, received, err := a.Traffic(); err != nil || sent < size || received >= size {
		t.Errorf("sent %d, received %d, %v; want %d sent, and only ACKs back", sent, received, err, size)
	}
}

// connect returns a's and b's ends of a new connection.
func connect(t *testing.T, a, b *Node) (*net.TCPConn, *net.TCPConn) {
	t.Helper()
	var listener net.Listener
	must(t, b.InNetwork(func() (err error) {
		listener, err = net.Listen("tcp", b.Addr)
		return err
	}))
	defer listener.Close()
	var dialed net.Conn
	must(t, a.InNetwork(func() (err error) {
		dialed, err = net.DialTimeout("tcp", b.Addr, Patience())
		return err
	}))
	t.Cleanup(func() { dialed.Close() })
	accepted, err := listener.Accept()
	must(t, err)
	t.Cleanup(func() { accepted.Close() })
	return dialed.(*net.TCPConn), accepted.(*net.TCPConn)
}

// send writes random bytes in the background, and returns them.
func send(conn net.Conn, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // It never fails.
	go func() { _, _ = conn.Write(data) }()       // The reader misses what is not written.
	return data
}

func receive(t *testing.T, conn net.Conn, size int) []byte {
	t.Helper()
	must(t, conn.SetReadDeadline(time.Now().Add(Patience())))
	data := make([]byte, size)
	_, err := io.ReadFull(conn, data)
	must(t, err)
	return data
}

func expectIntact(t *testing.T, from, to net.Conn, size int) {
	t.Helper()
	if sent := send(from, size); !bytes.Equal(receive(t, to, size), sent) {
		t.Error("the bytes are wrong")
	}
}

func expectSilence(t *testing.T, conn net.Conn, period time.Duration) {
	t.Helper()
	must(t, conn.SetReadDeadline(time.Now().Add(period)))
	if n, err := conn.Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("read %d bytes, %v; want silence", n, err)
	}
}

func tcpInfo(t *testing.T, conn *net.TCPConn) (info *unix.TCPInfo) {
	t.Helper()
	raw, err := conn.SyscallConn()
	must(t, err)
	must(t, raw.Control(func(fd uintptr) { info, err = unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO) }))
	must(t, err)
	return info
}
