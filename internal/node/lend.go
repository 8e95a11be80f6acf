package node

import (
	"context"
	"encoding/json"

	"github.com/opencontainers/runc/libcontainer/configs"

	"github.com/runm-project/runm/internal/control"
)

// lend gives a cold start the slow parts of its container.
func (n *node) lend(_ context.Context, session *control.Session, r control.LendRequest) (reply control.LendReply, _ error) {
	if len(r.Profile) > 0 {
		profile := new(configs.Seccomp)
		if err := json.Unmarshal(r.Profile, profile); err != nil {
			return reply, err
		}
		filter, err := n.filters.Filter(profile)
		if err != nil {
			return reply, err
		}
		reply = control.LendReply{BPF: filter.BPF, Flags: filter.Flags}
	}
	session.ReplyFiles = n.pool.TakeNamespaces().Files()
	return reply, nil
}
