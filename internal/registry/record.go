package registry

import (
	"encoding/json"
	"fmt"
	"strconv"

	"go.etcd.io/etcd/api/v3/mvccpb"
)

// recordVersion changes only when older nodes would misread a record. A new
// field needs none, for they ignore it.
const recordVersion = 1

// mark is a record that only has to exist.
var mark = `{"v":` + strconv.Itoa(recordVersion) + `}`

// encode writes a record as a JSON object that begins with its version.
func encode[T Member | Holding | Name](record T) (string, error) {
	fields, err := json.Marshal(record)
	if err != nil {
		return "", err
	}
	return fmt.Sprintf(`{"v":%d,%s`, recordVersion, fields[1:]), nil
}

func decode[T Member | Holding | Name](kv *mvccpb.KeyValue) (record T, _ error) {
	var head struct {
		V int `json:"v"`
	}
	err := json.Unmarshal(kv.Value, &head)
	if err == nil && head.V > recordVersion {
		return record, fmt.Errorf("etcd's record %s has version %d, and this runm reads version %d: upgrade this node", kv.Key, head.V, recordVersion)
	}
	if err != nil || head.V < 1 || json.Unmarshal(kv.Value, &record) != nil {
		return record, fmt.Errorf("etcd's record %q is not runm's: delete it, or give runm a prefix of its own", kv.Key)
	}
	return record, nil
}
