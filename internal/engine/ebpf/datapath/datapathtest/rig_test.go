//go:build integration

package datapathtest

import "testing"

func TestAHundredThousandPairsAreInRotation(t *testing.T) {
	rig, err := New(Load{Ports: 2, PairsPerPort: 50_000})
	if err != nil {
		t.Fatal(err)
	}
	defer rig.Close()
	if _, err := rig.Time(100_000); err != nil {
		t.Error(err)
	}
	if pairs, err := rig.Pairs(); pairs != 100_000 {
		t.Errorf("%d pairs are live (%v)", pairs, err)
	}
}
