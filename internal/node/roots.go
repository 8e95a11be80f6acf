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
	"github.com/runm-project/runm/internal/control"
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
	err := os.Symlink(root, filepath.Join(n.config.Dir, fmt.Sprintf("%s%x", rootLink, sha256.Sum256([]byte(root)))))
	if errors.Is(err, fs.ErrExist) {
		return nil
	}
	return err
}

// sweepRoots deletes the children that a dead daemon has left, and that this one
// has not taken over. None of those is running.
func (n *node) sweepRoots() {
	links, _ := os.ReadDir(n.config.Dir)
	for _, link := range links {
		path := filepath.Join(n.config.Dir, link.Name())
		root, err := os.Readlink(path)
		if err != nil || !strings.HasPrefix(link.Name(), rootLink) {
			continue
		}
		containers, _ := os.ReadDir(root)
		inUse := false
		for _, c := range containers {
			if n.children.find(control.Container{Root: root, ID: c.Name()}) != nil {
				inUse = true
				continue
			}
			record, _ := child.ReadRecord(root, c.Name())
			if record == nil || record.Node != n.config.Dir || !strings.HasPrefix(c.Name(), broodPrefix) {
				continue
			}
			if err := child.Destroy(root, c.Name()); err != nil {
				n.log.Warn("a dead daemon's child could not be deleted", "child", c.Name(), "error", err)
			}
		}
		if !inUse {
			_ = os.Remove(path)
		}
	}
}
