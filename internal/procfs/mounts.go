package procfs

import (
	"bytes"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// Mount is an entry of mountinfo.
type Mount struct {
	ID       uint64
	Point    string
	Type     string
	Device   [2]int
	ReadOnly bool
	// Lower and Upper are an overlay's layers, if all of it is mounted.
	Lower []string
	Upper string
	// Mode, UID and GID are what the top of a tmpfs had when it was mounted.
	Mode, UID, GID uint32
}

// Mounts lists a process's mounts. Of those at one point, it gives the top one.
func (d Dir) Mounts() ([]Mount, error) {
	b, err := d.Read("mountinfo")
	if err != nil {
		return nil, err
	}
	infos, err := mountinfo.GetMountsFromReader(bytes.NewReader(b), nil)
	var mounts []Mount
	seen := make(map[string]bool)
	for _, info := range slices.Backward(infos) {
		if seen[info.Mountpoint] {
			continue
		}
		seen[info.Mountpoint] = true
		m := Mount{
			ID: uint64(info.ID), Point: info.Mountpoint, Type: info.FSType, Device: [2]int{info.Major, info.Minor},
			ReadOnly: strings.HasPrefix(info.Options, "ro"),
		}
		if m.Type == "overlay" && info.Root == "/" {
			m.parseLayers(info.VFSOptions)
		}
		if m.Type == "tmpfs" {
			m.parseTop(info.VFSOptions)
		}
		mounts = append(mounts, m)
	}
	slices.Reverse(mounts)
	return mounts, err
}

func (m *Mount) parseLayers(options string) {
	unescape := strings.NewReplacer(`\011`, "\t", `\012`, "\n", `\040`, " ", `\054`, ",", `\134`, `\`)
	for option := range strings.SplitSeq(options, ",") {
		switch key, value, _ := strings.Cut(option, "="); key {
		case "lowerdir+":
			m.Lower = append(m.Lower, unescape.Replace(value))
		case "lowerdir":
			m.Lower = append(m.Lower, strings.Split(unescape.Replace(value), ":")...)
		case "upperdir":
			m.Upper = unescape.Replace(value)
		}
	}
}

func (m *Mount) parseTop(options string) {
	m.Mode = 0o1777
	for option := range strings.SplitSeq(options, ",") {
		for format, field := range map[string]*uint32{"mode=%o": &m.Mode, "uid=%d": &m.UID, "gid=%d": &m.GID} {
			_, _ = fmt.Sscanf(option, format, field) // It is some other option.
		}
	}
}

// RootID identifies the process's root directory, for longer than a device
// number alone would.
func (d Dir) RootID() (string, error) {
	var st unix.Statx_t
	if err := unix.Statx(unix.AT_FDCWD, d.Path("root"), 0, unix.STATX_INO|unix.STATX_BTIME, &st); err != nil {
		return "", &fs.PathError{Op: "statx", Path: d.Path("root"), Err: err}
	}
	return fmt.Sprint(st.Dev_major, st.Dev_minor, st.Ino, st.Btime.Sec, st.Btime.Nsec), nil
}
