package registry

import (
	"fmt"

	"github.com/runm-project/runm/internal/ref"
)

// keys is the layout under PREFIX/v1/:
//
//	members/NODE               a Member, under the member's lease
//	holdings/SEED/NODE         a Holding, under the same lease
//	names/SCOPE/NAME           a Name, under a lease of its own
//	withdrawn/SCOPE/NAME       a mark: the name's last seed withdrew it
//	withdrawn/SCOPE/NAME/SEED  a mark: this seed has given the name up
type keys struct{ root string }

func (k keys) members() string                  { return k.root + "members/" }
func (k keys) member(node ref.ID) string        { return k.members() + node.String() }
func (k keys) holdings() string                 { return k.root + "holdings/" }
func (k keys) holders(seed ref.ID) string       { return k.holdings() + seed.String() + "/" }
func (k keys) holding(seed, node ref.ID) string { return k.holders(seed) + node.String() }

// nameKeys are the keys that concern one seed's use of one name.
type nameKeys struct{ record, withdrawn, givenUp string }

func (k keys) name(n Name) (nameKeys, error) {
	if err := ref.CheckName(n.Scope); err != nil {
		return nameKeys{}, fmt.Errorf("scope: %w", err)
	}
	if err := ref.CheckName(n.Name); err != nil {
		return nameKeys{}, err
	}
	mark := k.root + "withdrawn/" + n.path()
	return nameKeys{record: k.root + "names/" + n.path(), withdrawn: mark, givenUp: mark + "/" + n.Seed.String()}, nil
}
