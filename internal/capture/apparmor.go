package capture

import (
	"fmt"
	"slices"
	"strings"
)

// checkProfile refuses a process that has left its bundle's AppArmor profile.
// A child is given its own bundle's, which may allow more.
func checkProfile(p *process, bundle string) error {
	if bundle == "" {
		return nil
	}
	for _, t := range p.threads {
		attr, err := t.dir.Read("attr/apparmor/current")
		if err != nil {
			return fmt.Errorf("read the AppArmor profile of thread %d: %w", t.tid, err)
		}
		// The attribute is "NAME (MODE)", or for a stack "NAME//&NAME (MODE)".
		label, _, _ := strings.Cut(strings.TrimSpace(string(attr)), " (")
		names := strings.Split(label, "//&")
		if !slices.Contains(names, bundle) || slices.ContainsFunc(names, func(n string) bool { return n != bundle && n != "unconfined" }) {
			return p.refuse("has changed to the AppArmor profile "+label, "name that profile in the bundle")
		}
	}
	return nil
}
