package flowset

import (
	"slices"
	"testing"

	"github.com/smallfirst/smallfirst/ofctl"
)

func TestChangedFlowIsReplacedInPlace(t *testing.T) {
	same, gone, added := ofctl.Flow{Table: 1}, ofctl.Flow{Table: 2}, ofctl.Flow{Table: 2, Priority: 1}
	before, after := ofctl.Flow{Table: 3}, ofctl.Flow{Table: 3, Do: ofctl.Apply(ofctl.Output(1))}
	remove, add := Diff([]ofctl.Flow{same, gone, before}, []ofctl.Flow{after, same, added})
	if !slices.Equal(remove, []ofctl.Flow{gone}) || !slices.Equal(add, []ofctl.Flow{after, added}) {
		t.Errorf("remove %v and add %v", remove, add)
	}
}
