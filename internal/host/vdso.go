package host

import (
	"crypto/sha256"
	"errors"
	"os"
	"sync"

	"github.com/runm-project/runm/internal/procfs"
)

// VDSO returns the code that this kernel maps into every process.
var VDSO = sync.OnceValues(func() ([]byte, error) {
	areas, err := procfs.Self.Maps()
	if err != nil {
		return nil, err
	}
	for _, a := range areas {
		if a.Name != "[vdso]" {
			continue
		}
		mem, err := os.Open(procfs.Self.Path("mem"))
		if err != nil {
			return nil, err
		}
		defer mem.Close()
		image := make([]byte, a.Len())
		_, err = mem.ReadAt(image, int64(a.Start))
		return image, err
	}
	return nil, errors.New("this kernel maps no vDSO; boot it without vdso=0")
})

// VDSODigest returns the SHA-256 of the VDSO.
var VDSODigest = sync.OnceValues(func() ([32]byte, error) {
	image, err := VDSO()
	return sha256.Sum256(image), err
})
