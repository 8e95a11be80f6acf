package container

import (
	"encoding/json"
	"testing"

	"github.com/opencontainers/cgroups"
	"github.com/opencontainers/runtime-spec/specs-go"
)

func TestMergeResources(t *testing.T) {
	for name, c := range map[string]struct{ old, changes, want string }{
		"a period keeps the quota": {
			`{"cpu_quota":5,"cpu_period":10}`, `{"cpu":{"period":20,"quota":0}}`, `{"cpu_quota":5,"cpu_period":20}`,
		},
		"no memory limit lifts swap's": {
			`{"memory":1,"memory_swap":2}`, `{"memory":{"limit":-1}}`, `{"memory":-1,"memory_swap":-1}`,
		},
		"a burst can be zero": {
			`{"cpu_burst":5}`, `{"cpu":{"burst":0}}`, `{"cpu_burst":0}`,
		},
		"idle drops the weight": {
			`{"cpu_shares":100,"cpu_weight":17}`, `{"cpu":{"idle":1}}`, `{"cpu_idle":1}`,
		},
		"a weight drops idle": {
			`{"cpu_idle":1}`, `{"cpu":{"shares":1024}}`, `{"cpu_shares":1024,"cpu_weight":100}`,
		},
		"old values don't undo unified ones": {
			`{"pids_limit":20,"unified":{"pids.max":"10"}}`, `{"memory":{"limit":1}}`, `{"memory":1}`,
		},
		"a throttle replaces its device's": {
			`{"blkio_throttle_read_bps_device":[{"major":8,"minor":0,"rate":1},{"major":9,"minor":0,"rate":1}]}`,
			`{"blockIO":{"throttleReadBpsDevice":[{"major":8,"minor":0,"rate":2}]}}`,
			`{"blkio_throttle_read_bps_device":[{"major":9,"minor":0,"rate":1},{"major":8,"minor":0,"rate":2}]}`,
		},
	} {
		t.Run(name, func(t *testing.T) {
			var old cgroups.Resources
			var changes specs.LinuxResources
			if err := json.Unmarshal([]byte(c.old), &old); err != nil {
				t.Fatal(err)
			}
			if err := json.Unmarshal([]byte(c.changes), &changes); err != nil {
				t.Fatal(err)
			}
			if got, _ := json.Marshal(mergeResources(old, changes)); string(got) != c.want {
				t.Errorf("got %s, want %s", got, c.want)
			}
			if after, _ := json.Marshal(old); string(after) != c.old {
				t.Errorf("the old resources became %s", after)
			}
		})
	}
}

func TestIdleWinsOverAWeight(t *testing.T) {
	for _, r := range []cgroups.Resources{
		{CPUIdle: new(int64(1)), CpuShares: 200, CpuWeight: 29},
		{Unified: map[string]string{"cpu.idle": "1", "cpu.weight": "8"}},
	} {
		if !preferIdle(&r) || r.CpuWeight != 0 || r.Unified["cpu.weight"] != "" || preferIdle(&r) {
			t.Errorf("it left %+v", r)
		}
	}
	if busy := (cgroups.Resources{CPUIdle: new(int64(0)), CpuWeight: 29}); preferIdle(&busy) || busy.CpuWeight != 29 {
		t.Errorf("it left %+v", busy)
	}
}
