//go:build integration

package compat

import (
	"net/http"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
)

// TestREST reads the document that a controller serves. The tests of package api hold the handler
// to that document.
func TestREST(t *testing.T) {
	document, err := openapi3.NewLoader().LoadFromData(call(t, http.DefaultClient, "GET", serve(t, t.TempDir())+"/openapi.yaml", nil))
	check(t, err)
	f := facts{}
	for route, item := range document.Paths.Map() {
		for method, operation := range item.Operations() {
			addOperation(f, route+" "+method, operation, item.Parameters)
		}
	}
	f.compare(t, "rest.txt")
}

func addOperation(f facts, name string, operation *openapi3.Operation, shared openapi3.Parameters) {
	var required []string
	for _, parameter := range slices.Concat(shared, operation.Parameters) {
		p := parameter.Value
		addSchema(f, name+" "+p.In+" "+p.Name, p.Schema, true)
		if p.Required {
			required = append(required, p.Name)
		}
	}
	if body := operation.RequestBody; body != nil {
		for media, content := range body.Value.Content {
			addSchema(f, name+" request "+media, content.Schema, true)
		}
		if body.Value.Required {
			required = append(required, "body")
		}
	}
	addRequired(f, name, required)
	for code, reply := range operation.Responses.Map() {
		f.addf("%s replies %s", name, code)
		for header := range reply.Value.Headers {
			f.addf("%s reply %s has the header %s", name, code, header)
		}
		for media, content := range reply.Value.Content {
			addSchema(f, name+" reply "+code+" "+media, content.Schema, false)
		}
	}
}

// addRequired notes all that a request must have in one fact, so that a new demand breaks it.
func addRequired(f facts, name string, required []string) {
	f.addf("%s needs only [%s]", name, strings.Join(slices.Sorted(slices.Values(required)), " "))
}

// addSchema notes a value's type and, under the schema's own name if it has one, its fields.
func addSchema(f facts, name string, ref *openapi3.SchemaRef, inRequest bool) {
	if ref == nil {
		f.addf("%s exists", name)
		return
	}
	if ref.Ref != "" {
		f.addf("%s is %s", name, path.Base(ref.Ref))
		name = path.Base(ref.Ref)
	}
	schema := ref.Value
	f.addf("%s has the type %v", name, schema.Type.Slice())
	if schema.Nullable && inRequest {
		f.addf("%s may be null", name)
	}
	for _, value := range schema.Enum {
		f.addf("%s may be %v", name, value)
	}
	if schema.Items != nil {
		addSchema(f, name+"[]", schema.Items, inRequest)
	}
	for field, value := range schema.Properties {
		addSchema(f, name+"."+field, value, inRequest)
		if !inRequest && slices.Contains(schema.Required, field) {
			f.addf("%s.%s is in every reply", name, field)
		}
	}
	if inRequest && len(schema.Properties) > 0 {
		addRequired(f, name, schema.Required)
	}
}
