package coordinator

import (
	"slices"
	"testing"
)

func TestCandidatesSortByLoadThenPagesThenNearness(t *testing.T) {
	want := []candidate{
		{node: node{id: "idle, with pages"}, capacity: 4, hasPages: true},
		{node: node{id: ""}, capacity: 4},
		{node: node{id: "idle"}, capacity: 4},
		{node: node{id: "large"}, calls: 3, capacity: 16},
		{node: node{id: "small, with pages"}, calls: 1, capacity: 4, hasPages: true},
	}
	got := slices.Clone(want)
	slices.Reverse(got)
	if slices.SortFunc(got, compareCandidates); !slices.Equal(got, want) {
		t.Errorf("got %+v", got)
	}
}
