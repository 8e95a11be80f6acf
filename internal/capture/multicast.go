package capture

import (
	"encoding/hex"
	"errors"
	"io/fs"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/procfs"
)

// netGroup is a multicast group that an interface is in.
type netGroup struct {
	descriptor.Group
	ifindex int
}

// describeGroups returns what stands in the way, if anything. A socket lists
// none of its groups, so it is asked about each that its network has.
func (t *fileTable) describeGroups(s *socket, out *descriptor.Socket) (obstacle string) {
	if t.sockets.groups == nil {
		var err error
		t.sockets.groups, err = netGroups(t.dir)
		s.err = errors.Join(s.err, err)
	}
	for _, g := range t.sockets.groups {
		// struct group_filter goes on with a mode, and a count of sources.
		request := g.Request(g.ifindex)
		filter := s.ask(descriptor.OptionName{Level: g.Level(), Name: unix.MCAST_MSFILTER}, append(request, make([]byte, 8)...))
		if filter == nil {
			continue
		}
		if le.Uint64(filter[len(request):]) != unix.MCAST_EXCLUDE {
			return "a socket that filters a multicast group by its sources"
		}
		out.Groups = append(out.Groups, g.Group)
	}
	return ""
}

func netGroups(dir procfs.Dir) ([]netGroup, error) {
	groups := []netGroup{}
	var on netGroup
	for _, name := range []string{"net/igmp", "net/igmp6"} {
		text, err := dir.Read(name)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
		// igmp has a line for an interface, and then one for each group, as a
		// number. igmp6 has both in each line.
		for line := range strings.Lines(string(text)) {
			words := strings.Fields(line)
			switch {
			case len(words) < 3:
			case line[0] == '\t':
				on.Address, _ = hex.DecodeString(words[0])
				slices.Reverse(on.Address)
				groups = append(groups, on)
			default:
				on.ifindex, _ = strconv.Atoi(words[0])
				on.Interface = strings.TrimSuffix(words[1], ":")
				if name == "net/igmp6" {
					on.Address, _ = hex.DecodeString(words[2])
					groups = append(groups, on)
				}
			}
		}
	}
	return groups, nil
}
