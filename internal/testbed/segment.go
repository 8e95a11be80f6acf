package testbed

import (
	"encoding/binary"

	"golang.org/x/sys/unix"
)

const (
	ethernetHeader = 14
	minHeader      = 20 // of IPv4, and of TCP

	tcpFIN = 1 << 0
	tcpSYN = 1 << 1
)

// A segment is an Ethernet frame with a whole TCP packet over IPv4.
type segment struct {
	frame     []byte
	tcp, data int // where the TCP header and the payload start
}

// A flow is one direction of a connection.
type flow struct {
	addrs [8]byte
	ports [4]byte
}

func etherType(frame []byte) uint16 { return binary.BigEndian.Uint16(frame[12:]) }

func isIP(frame []byte) bool {
	return etherType(frame) == unix.ETH_P_IP || etherType(frame) == unix.ETH_P_IPV6
}

func parseSegment(frame []byte) (segment, bool) {
	if len(frame) < ethernetHeader+minHeader || etherType(frame) != unix.ETH_P_IP {
		return segment{}, false
	}
	ip := frame[ethernetHeader:]
	tcp := ethernetHeader + 4*int(ip[0]&0xf)
	end := ethernetHeader + int(binary.BigEndian.Uint16(ip[2:]))
	isFragment := binary.BigEndian.Uint16(ip[6:])&0x3fff != 0
	if ip[9] != unix.IPPROTO_TCP || isFragment || end > len(frame) || tcp+minHeader > end {
		return segment{}, false
	}
	data := tcp + 4*int(frame[tcp+12]>>4)
	return segment{frame[:end], tcp, data}, data <= end
}

func (s segment) addrs() []byte   { return s.frame[ethernetHeader+12:][:8] }
func (s segment) flow() flow      { return flow{[8]byte(s.addrs()), [4]byte(s.frame[s.tcp:])} }
func (s segment) seq() uint32     { return binary.BigEndian.Uint32(s.frame[s.tcp+4:]) }
func (s segment) isSYN() bool     { return s.frame[s.tcp+13]&tcpSYN != 0 }
func (s segment) payload() []byte { return s.frame[s.data:] }

// cut shortens the payload to size bytes.
func (s segment) cut(size int) segment {
	s.frame = s.frame[:s.data+size]
	s.frame[s.tcp+13] &^= tcpFIN // It came after the last byte.
	ip := s.frame[ethernetHeader:s.tcp]
	binary.BigEndian.PutUint16(ip[2:], uint16(len(s.frame)-ethernetHeader))
	putChecksum(ip, 10, 0)
	s.seal()
	return s
}

// flip inverts one bit of the payload.
func (s segment) flip(bit int) {
	s.payload()[bit/8] ^= 1 << (bit % 8)
	s.seal()
}

// seal makes the TCP checksum right.
func (s segment) seal() {
	tcp := s.frame[s.tcp:]
	putChecksum(tcp, 16, sumWords(s.addrs())+unix.IPPROTO_TCP+uint32(len(tcp)))
}

// putChecksum stores the Internet checksum of data, and of a pseudo-header with
// the given sum, at an offset in data.
func putChecksum(data []byte, offset int, sum uint32) {
	clear(data[offset:][:2])
	sum += sumWords(data)
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	binary.BigEndian.PutUint16(data[offset:], ^uint16(sum))
}

func sumWords(data []byte) (sum uint32) {
	for ; len(data) > 1; data = data[2:] {
		sum += uint32(binary.BigEndian.Uint16(data))
	}
	if len(data) == 1 {
		sum += uint32(data[0]) << 8
	}
	return sum
}
