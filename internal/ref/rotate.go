package ref

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"
)

// Step is one step of a key's rotation. Nodes that are at most one step apart
// accept each other.
type Step string

const (
	// Add appends a new key.
	Add Step = "add"
	// Promote makes the last key the first.
	Promote Step = "promote"
	// Retire drops all keys but the first.
	Retire Step = "retire"
)

// After returns the ring that a step makes of k, which stays as it is.
func (k *ClusterKey) After(step Step) (*ClusterKey, error) {
	secrets := k.secrets()
	last := len(secrets) - 1
	switch {
	case step != Add && step != Promote && step != Retire:
		return nil, fmt.Errorf("%q is not a step; use %s, %s or %s", step, Add, Promote, Retire)
	case step == Add && len(secrets) == maxKeys:
		return nil, fmt.Errorf("it has %d keys, which is the most; run `runm keygen --rotate retire` first", maxKeys)
	case step == Add:
		return clusterKeyOf(append(slices.Clone(secrets), newSecret())...), nil
	case last == 0:
		return nil, fmt.Errorf("it has only one key, so there is none to %s; begin with `runm keygen --rotate add`", step)
	case step == Promote:
		return clusterKeyOf(slices.Concat(secrets[last:], secrets[:last])...), nil
	default:
		return clusterKeyOf(secrets[0]), nil
	}
}

// Rotate takes a step in the key file at path, and returns its new ring. The
// file changes at once or not at all, and keeps its mode and owner.
func Rotate(path string, step Step) (*ClusterKey, error) {
	k, err := LoadClusterKey(path)
	if err != nil {
		return nil, err
	}
	if k, err = k.After(step); err == nil {
		err = replaceFile(path, encodeKeys(k.secrets()))
	}
	if err != nil {
		return nil, fmt.Errorf("cannot rotate %s: %w", path, err)
	}
	return k, nil
}

func replaceFile(path string, text []byte) error {
	// A rename would replace a link, and leave its target as it was.
	path, err := filepath.EvalSymlinks(path)
	if err != nil {
		return err
	}
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	owner, ok := info.Sys().(*syscall.Stat_t)
	if !ok || !info.Mode().IsRegular() {
		return errors.New("it is not a regular file; rotate a copy that is")
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer dir.Close()

	f, err := os.CreateTemp(dir.Name(), ".runm-key-*")
	if err != nil {
		return fmt.Errorf("%w; its directory must be writable", err)
	}
	_, err = f.Write(text)
	err = errors.Join(err, f.Chown(int(owner.Uid), int(owner.Gid)), f.Chmod(info.Mode().Perm()), f.Sync(), f.Close())
	if err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(f.Name()))
	}
	return dir.Sync()
}
