package capture

import (
	"encoding/binary"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
)

// An attributeBuffer holds any list of names, and any value.
type attributeBuffer [64 << 10]byte

var attributeBuffers = sync.Pool{New: func() any { return new(attributeBuffer) }}

// readAttributes returns the extended attributes that are carried. It opens
// nothing, since the file may be a placeholder.
func readAttributes(f *walked, ids idMaps) ([]descriptor.Attribute, error) {
	name := pathOf(f.dir) + "/" + path.Base(f.Path)
	n, err := unix.Llistxattr(name, nil)
	if n == 0 || errors.Is(err, unix.ENOTSUP) {
		return nil, nil
	}
	buf := attributeBuffers.Get().(*attributeBuffer)
	defer attributeBuffers.Put(buf)
	if n, err = unix.Llistxattr(name, buf[:]); err != nil {
		return nil, fmt.Errorf("list the attributes of %s: %w", f.Path, err)
	}

	var all []descriptor.Attribute
	for key := range strings.SplitSeq(string(buf[:n]), "\x00") {
		a := descriptor.Attribute{Name: key}
		if !a.IsCarried() {
			continue
		}
		if n, err = unix.Lgetxattr(name, key, buf[:]); err != nil {
			return nil, fmt.Errorf("read %s of %s: %w", key, f.Path, err)
		}
		if a.Value = slices.Clone(buf[:n]); a.IsACL() {
			ids.translateACL(a.Value)
		}
		all = append(all, a)
	}
	return all, nil
}

// translateACL replaces the daemon's ids with the container's.
func (m idMaps) translateACL(acl []byte) {
	const header, entrySize, namedUser, namedGroup = 4, 8, 0x02, 0x08
	le := binary.LittleEndian
	for at := header; at+entrySize <= len(acl); at += entrySize {
		tag, id := le.Uint16(acl[at:]), acl[at+4:]
		switch uid, gid := m.ownerOf(&unix.Stat_t{Uid: le.Uint32(id), Gid: le.Uint32(id)}); tag {
		case namedUser:
			le.PutUint32(id, uid)
		case namedGroup:
			le.PutUint32(id, gid)
		}
	}
}
