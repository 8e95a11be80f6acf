package node

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/runm-project/runm/internal/child"
)

const (
	// broodPrefix begins the id of each child that the daemon itself deletes.
	broodPrefix = "fork-"
	// rootLink begins the name of a link, in the node's directory, to a root in
	// which the daemon has started such children. The digit is its version.
	rootLink = "root1-"
)

// noteRoot lets the next daemon find this one's children, should it die.
func (n *node) noteRoot(root string) error {
	err := os.Symlink(root, filepath.Join(n.dir, fmt.Sprintf("%s%x", rootLink, sha256.Sum256([]byte(root)))))
	if errors.Is(err, fs.ErrExist) {
		return nil
	}
	return err
}

// sweepRoots deletes the children that a dead daemon has left. Its warden has
// killed them.
func (n *node) sweepRoots() {
	links, _ := os.ReadDir(n.dir)
	for _, link := range links {
		path := filepath.Join(n.dir, link.Name())
		root, err := os.Readlink(path)
		if err != nil || !strings.HasPrefix(link.Name(), rootLink) {
			continue
		}
		containers, _ := os.ReadDir(root)
		for _, c := range containers {
			record, _ := child.ReadRecord(root, c.Name())
			if record == nil || record.Node != n.dir || !strings.HasPrefix(c.Name(), broodPrefix) {
				continue
			}
			if err := child.Destroy(root, c.Name()); err != nil {
				n.log.Warn("a dead daemon's child could not be deleted", "child", c.Name(), "error", err)
			}
		}
		_ = os.Remove(path)
	}
}
