package host

import (
	"sync"

	"golang.org/x/sys/unix"
)

// ChoosesTimerIDs reports whether timer_create can be told which id to give, as
// it can since Linux 6.15.
var ChoosesTimerIDs = sync.OnceValue(func() bool {
	return unix.Prctl(unix.PR_TIMER_CREATE_RESTORE_IDS, unix.PR_TIMER_CREATE_RESTORE_IDS_GET, 0, 0, 0) == nil
})
