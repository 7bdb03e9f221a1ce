package plan

import (
	"net/netip"
	"slices"

	"github.com/smallfirst/smallfirst/policy"
)

// Destination is a VM, with the addresses that share one bucket. It is zero for an
// address that the inventory does not know.
type Destination struct {
	VM        string
	Addresses []netip.Addr
}

// Resolver finds what a tenant reaches at an address. Engines ask as they first see one,
// so that no plan has to hold the inventory.
type Resolver func(tenant string, addr netip.Addr) Destination

// ResolverOf leaves out those of a VM's addresses at which the tenant reaches another.
func ResolverOf(intent *policy.Intent) Resolver {
	return func(tenant string, addr netip.Addr) Destination {
		vm, known := intent.VMAt(tenant, addr)
		if !known {
			return Destination{}
		}
		if vm.Tenant == tenant {
			return Destination{VM: vm.ID, Addresses: vm.Addresses}
		}
		return Destination{VM: vm.ID, Addresses: slices.DeleteFunc(slices.Clone(vm.Addresses), func(a netip.Addr) bool {
			reached, _ := intent.VMAt(tenant, a)
			return reached.ID != vm.ID
		})}
	}
}
