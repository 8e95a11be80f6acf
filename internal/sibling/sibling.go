// Package sibling finds the programs that were installed with this one. It imports
// nothing of runm's.
package sibling

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
)

// Path looks beside this program first, since that one is of the same release.
func Path(name string) (string, error) {
	if self, err := os.Executable(); err == nil {
		if path, err := exec.LookPath(filepath.Join(filepath.Dir(self), name)); err == nil {
			return path, nil
		}
	}
	path, err := exec.LookPath(name)
	if err != nil {
		return "", fmt.Errorf("%s is neither beside %s nor on its PATH; `make install` installs it", name, filepath.Base(os.Args[0]))
	}
	return path, nil
}
