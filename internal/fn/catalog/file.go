package catalog

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

// In this bucket, a value is its stamp in eight bytes, and then its record.
var appsBucket = []byte("apps/v1")

const stampSize = 8

// File is the Store of a gateway that is in no cluster.
type File struct{ db *bbolt.DB }

// OpenFile opens or makes a store.
func OpenFile(path string) (*File, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, err
	}
	db, err := bbolt.Open(path, 0o600, &bbolt.Options{Timeout: time.Second})
	if errors.Is(err, bolterrors.ErrTimeout) {
		err = errors.New("another gateway has it open; give each its own --records, or use --etcd")
	}
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", path, err)
	}
	err = db.Update(func(tx *bbolt.Tx) error {
		if first, _ := tx.Cursor().First(); first != nil && tx.Bucket(appsBucket) == nil {
			return fmt.Errorf("%s holds %q, and this gateway reads %q; upgrade it, or give another --records", path, first, appsBucket)
		}
		_, err := tx.CreateBucketIfNotExists(appsBucket)
		return err
	})
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return &File{db}, nil
}

// Close closes the file.
func (f *File) Close() error { return f.db.Close() }

func stampOf(value []byte) int64 {
	if len(value) < stampSize {
		return 0
	}
	return int64(binary.BigEndian.Uint64(value))
}

// Stamps implements Store.
func (f *File) Stamps(context.Context) (map[string]int64, error) {
	stamps := make(map[string]int64)
	return stamps, f.db.View(func(tx *bbolt.Tx) error {
		return tx.Bucket(appsBucket).ForEach(func(name, value []byte) error {
			stamps[string(name)] = stampOf(value)
			return nil
		})
	})
}

// Get implements Store.
func (f *File) Get(_ context.Context, name string) (value []byte, stamp int64, err error) {
	err = f.db.View(func(tx *bbolt.Tx) error {
		stored := tx.Bucket(appsBucket).Get([]byte(name))
		if stamp = stampOf(stored); stamp != 0 {
			value = slices.Clone(stored[stampSize:])
		}
		return nil
	})
	return value, stamp, err
}

// Swap implements Store.
func (f *File) Swap(_ context.Context, name string, stamp int64, value []byte) (swapped bool, err error) {
	err = f.db.Update(func(tx *bbolt.Tx) error {
		apps, key := tx.Bucket(appsBucket), []byte(name)
		if swapped = stampOf(apps.Get(key)) == stamp; !swapped {
			return nil
		}
		if value == nil {
			return apps.Delete(key)
		}
		return apps.Put(key, append(binary.BigEndian.AppendUint64(nil, uint64(tx.ID())), value...))
	})
	return swapped, err
}
