package testutil

import (
	"runtime/debug"
	"slices"
)

// HasRaceDetector reports whether the test was built with it.
func HasRaceDetector() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}
