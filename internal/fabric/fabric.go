// Package fabric is RDMA between nodes. It pools their links, grants seeds to the
// peers that have shown a key, and reads what others grant. It imports kmod, ref,
// span and transport.
package fabric

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/runm-project/runm/internal/kmod"
	"github.com/runm-project/runm/internal/ref"
)

const (
	devicesDir = "/sys/class/infiniband"

	// connectTimeout is how long a link may take to come up.
	connectTimeout = 3 * time.Second
)

// Fabric is a node's end of all its links.
type Fabric struct {
	device *kmod.Device
	node   ref.ID
	ip     netip.Addr
	dials  singleflight.Group

	revoking sync.Mutex // held while grants that are no longer listed are still open

	mu      sync.Mutex
	readers map[ref.ID]*reader // by the link's name
	origins map[string]*origin // by the address of their daemons
}

// New returns the fabric on an RDMA device, for the node with the given id.
func New(device *kmod.Device, rdmaDevice string, node ref.ID) (*Fabric, error) {
	ips, err := addressesOf(rdmaDevice)
	if err != nil {
		return nil, err
	}
	for _, ip := range ips {
		var probe *kmod.Link
		if probe, _, err = device.Listen(ip, kmod.Token{}); err == nil {
			probe.Close()
			return &Fabric{device: device, node: node, ip: ip, readers: make(map[ref.ID]*reader), origins: make(map[string]*origin)}, nil
		}
	}
	return nil, fmt.Errorf("listen on the RDMA device %s: %w", rdmaDevice, err)
}

// Close revokes all grants, and lets go of all links.
func (f *Fabric) Close() {
	f.mu.Lock()
	defer f.mu.Unlock()
	for name, r := range f.readers {
		r.close()
		delete(f.readers, name)
	}
	for _, o := range f.origins {
		o.close()
	}
	clear(f.origins)
}

// Devices returns the names of this machine's RDMA devices.
func Devices() (names []string) {
	entries, _ := os.ReadDir(devicesDir) // Without the directory there are none.
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	return names
}

// addressesOf returns the IP addresses at which peers may reach a device, IPv4 first.
func addressesOf(device string) (ips []netip.Addr, _ error) {
	if devices := Devices(); !slices.Contains(devices, device) {
		if len(devices) == 0 {
			return nil, errors.New("this machine has no RDMA device; load its driver, or leave out --rdma")
		}
		return nil, fmt.Errorf("there is no RDMA device %q; this machine has %s", device, strings.Join(devices, ", "))
	}
	for _, name := range interfacesOf(device) {
		netdev, err := net.InterfaceByName(name)
		if err != nil {
			continue
		}
		addrs, _ := netdev.Addrs()
		for _, addr := range addrs {
			if prefix, err := netip.ParsePrefix(addr.String()); err == nil && prefix.Addr().IsGlobalUnicast() {
				ips = append(ips, prefix.Addr())
			}
		}
	}
	if len(ips) == 0 {
		return nil, fmt.Errorf("the RDMA device %s has no IP address here; give its network interface one", device)
	}
	slices.SortStableFunc(ips, func(a, b netip.Addr) int { return a.BitLen() - b.BitLen() })
	return ips, nil
}

// interfacesOf finds those of RoCE in the table of GIDs, and those of IPoIB on the card.
func interfacesOf(device string) (names []string) {
	slots, _ := filepath.Glob(filepath.Join(devicesDir, device, "ports/*/gid_attrs/ndevs/*"))
	for _, slot := range slots {
		name, err := os.ReadFile(slot) // An empty slot fails.
		if name := strings.TrimSpace(string(name)); err == nil && !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	if len(names) == 0 {
		entries, _ := os.ReadDir(filepath.Join(devicesDir, device, "device/net"))
		for _, entry := range entries {
			names = append(names, entry.Name())
		}
	}
	return names
}
