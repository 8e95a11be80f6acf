package capture

import (
	"errors"
	"io/fs"
	"slices"

	"github.com/moby/sys/user"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/confine"
	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/procfs"
)

// idMaps turn the ids that /proc shows us into those that a process sees. They
// are empty if it is in our own user namespace.
type idMaps struct {
	uids, gids []user.IDMap
}

func readIDMaps(dir procfs.Dir) (idMaps, error) {
	theirs, err := dir.Link("ns/user")
	if errors.Is(err, fs.ErrNotExist) { // The kernel has no user namespaces.
		return idMaps{}, nil
	}
	ours, ownErr := procfs.Self.Link("ns/user")
	if err := errors.Join(err, ownErr); err != nil || theirs == ours {
		return idMaps{}, err
	}
	uids, uidErr := user.ParseIDMapFile(dir.Path("uid_map"))
	gids, gidErr := user.ParseIDMapFile(dir.Path("gid_map"))
	return idMaps{uids, gids}, errors.Join(uidErr, gidErr)
}

func inside(idMap []user.IDMap, outside []uint64) []uint32 {
	var ids []uint32
	for _, id := range outside {
		for _, m := range idMap {
			if offset := int64(id) - m.ParentID; 0 <= offset && offset < m.Count {
				id = uint64(m.ID + offset)
				break
			}
		}
		ids = append(ids, uint32(id))
	}
	return ids
}

func (m idMaps) ownerOf(st *unix.Stat_t) (uid, gid uint32) {
	return inside(m.uids, []uint64{uint64(st.Uid)})[0], inside(m.gids, []uint64{uint64(st.Gid)})[0]
}

// changedCreds returns a thread's credentials, or nil if they are its bundle's.
func changedCreds(status *procfs.Record, ids idMaps, bundle confine.Creds) *descriptor.Creds {
	c := &descriptor.Creds{
		Groups:      inside(ids.gids, status.Numbers("Groups", 10)),
		Effective:   status.Number("CapEff", 16),
		Permitted:   status.Number("CapPrm", 16),
		Inheritable: status.Number("CapInh", 16),
		Bounding:    status.Number("CapBnd", 16),
		Ambient:     status.Number("CapAmb", 16),
		NoNewPrivs:  status.Number("NoNewPrivs", 10) == 1,
	}
	copy(c.UID[:], inside(ids.uids, status.Numbers("Uid", 10)))
	copy(c.GID[:], inside(ids.gids, status.Numbers("Gid", 10)))
	slices.Sort(c.Groups)

	caps := confine.Caps{Effective: c.Effective, Permitted: c.Permitted, Inheritable: c.Inheritable, Bounding: c.Bounding, Ambient: c.Ambient}
	if c.UID == bundle.UID && c.GID == bundle.GID && slices.Equal(c.Groups, bundle.Groups) && caps == bundle.Caps && c.NoNewPrivs == bundle.NoNewPrivs {
		return nil
	}
	return c
}
