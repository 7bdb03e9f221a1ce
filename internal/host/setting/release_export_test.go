package setting

import "encoding/json"

// Here returns the boot and the network namespace that a journal must name for its entries to count.
func Here() (boot, namespace string, err error) {
	here, err := currentScope()
	return here.Boot, here.Namespace, err
}

// Understood writes the journal from what was decoded, and not from the text that was read.
func (j *Journal) Understood() (text []byte, err error) {
	for _, e := range j.entries {
		if e.Address, err = json.Marshal(e.knob); err != nil {
			return nil, err
		}
	}
	return json.Marshal(document{Version: journalVersion, scope: j.scope, Flags: j.Flags, Entries: j.entries})
}
