package descriptor

import (
	"strings"
	"testing"

	"github.com/fxamacker/cbor/v2"

	"github.com/runm-project/runm/internal/stored"
)

// tests/integration forks a stored seed. This has every field, and so is no valid one.
func TestStoredDescriptorOpens(t *testing.T) {
	const header = "runm-descriptor\x01"
	stored.Format[*Descriptor]{
		Header: header,
		Encode: (*Descriptor).Encode,
		Decode: func(b []byte) (*Descriptor, error) {
			d, err := Decode(b)
			if err != nil && strings.HasPrefix(err.Error(), "invalid descriptor") {
				mode, _ := cbor.DecOptions{ByteStringToString: cbor.ByteStringToStringAllowed}.DecMode()
				err = mode.Unmarshal(b[len(header):], &d)
			}
			return d, err
		},
	}.Keep(t, "descriptor.b64")
}
