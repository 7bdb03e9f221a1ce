//go:build integration

package compat

import (
	"fmt"
	"go/types"
	"maps"
	"slices"
	"strings"
)

// An outline is a package's API as Go source without bodies. A type that the package takes from
// one under internal/ is declared as if it were its own. Given the real packages, apidiff would call
// each move behind an alias a break, and would never again look at the fields of such a type.
type outline struct {
	pkg          *types.Package
	imports      map[string]bool
	declarations map[string]string
}

func outlineOf(pkg *types.Package) []byte {
	o := outline{pkg, map[string]bool{}, map[string]string{}}
	for _, name := range pkg.Scope().Names() {
		if object := pkg.Scope().Lookup(name); object.Exported() {
			o.declare(object)
		}
	}
	text := fmt.Appendf(nil, "package %s\n\n", pkg.Name())
	for _, path := range slices.Sorted(maps.Keys(o.imports)) {
		text = fmt.Appendf(text, "import %q\n", path)
	}
	for _, name := range slices.Sorted(maps.Keys(o.declarations)) {
		text = fmt.Appendf(text, "\n%s\n", o.declarations[name])
	}
	return text
}

func (o outline) owns(pkg *types.Package) bool {
	return pkg == o.pkg || pkg != nil && strings.HasPrefix(pkg.Path(), module+"internal/")
}

func (o outline) declare(object types.Object) {
	name := object.Name()
	if _, done := o.declarations[name]; done || !o.owns(object.Pkg()) {
		return
	}
	o.declarations[name] = "" // a type may refer to itself
	var text string
	switch object := object.(type) {
	case *types.Const:
		if basic, isBasic := object.Type().(*types.Basic); isBasic && basic.Info()&types.IsUntyped != 0 {
			text = fmt.Sprintf("const %s = %s", name, object.Val().ExactString())
		} else {
			text = fmt.Sprintf("const %s %s = %s", name, o.spell(object.Type()), object.Val().ExactString())
		}
	case *types.Var:
		text = fmt.Sprintf("var %s %s", name, o.spell(object.Type()))
	case *types.Func:
		text = "func " + o.signature(object)
	case *types.TypeName:
		if named, isNamed := types.Unalias(object.Type()).(*types.Named); isNamed && named.Obj().Name() == name && o.owns(named.Obj().Pkg()) {
			text = o.definition(named.Origin())
		} else {
			text = fmt.Sprintf("type %s = %s", name, o.spell(types.Unalias(object.Type())))
		}
	}
	o.declarations[name] = text
}

func (o outline) definition(named *types.Named) string {
	text := "type " + o.spell(named) + " "
	if fields, isStruct := named.Underlying().(*types.Struct); isStruct {
		text += o.structure(fields)
	} else {
		text += o.spell(named.Underlying())
	}
	for method := range named.Methods() {
		// An unexported method with no parameters or results may be what an interface asks for.
		if signature := method.Signature(); method.Exported() || signature.Params().Len()+signature.Results().Len() == 0 {
			text += fmt.Sprintf("\nfunc (%s) %s", o.spell(method.Signature().Recv().Type()), o.signature(method))
		}
	}
	return text
}

// structure leaves out the fields that no user can see, but not whether they allow ==.
func (o outline) structure(fields *types.Struct) string {
	text := "struct {\n"
	for i := range fields.NumFields() {
		field, tag := fields.Field(i), ""
		if fields.Tag(i) != "" {
			tag = " `" + fields.Tag(i) + "`"
		}
		switch {
		case field.Embedded():
			text += "\t" + o.spell(field.Type()) + tag + "\n"
		case field.Exported():
			text += "\t" + field.Name() + " " + o.spell(field.Type()) + tag + "\n"
		case !types.Comparable(field.Type()) && !strings.Contains(text, "\t_ "):
			text += "\t_ [0]func()\n"
		}
	}
	return text + "}"
}

func (o outline) signature(function *types.Func) string {
	return function.Name() + strings.TrimPrefix(o.spell(function.Type()), "func")
}

// spell returns a type as source, and declares or imports what it names.
func (o outline) spell(t types.Type) string {
	o.declareParts(t)
	return types.TypeString(t, func(pkg *types.Package) string {
		if o.owns(pkg) {
			return ""
		}
		o.imports[pkg.Path()] = true
		return pkg.Name()
	})
}

func (o outline) declareParts(t types.Type) {
	switch t := t.(type) {
	case *types.Alias:
		o.declare(t.Obj())
	case *types.Named:
		o.declare(t.Obj())
		for argument := range t.TypeArgs().Types() {
			o.declareParts(argument)
		}
	case *types.Map:
		o.declareParts(t.Key())
		o.declareParts(t.Elem())
	case interface{ Elem() types.Type }:
		o.declareParts(t.Elem())
	case *types.Signature:
		for _, variable := range slices.AppendSeq(slices.Collect(t.Params().Variables()), t.Results().Variables()) {
			o.declareParts(variable.Type())
		}
	case *types.Interface:
		for embedded := range t.EmbeddedTypes() {
			o.declareParts(embedded)
		}
		for method := range t.Methods() {
			o.declareParts(method.Type())
		}
	}
}
