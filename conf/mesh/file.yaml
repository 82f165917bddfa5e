{shape: file, path: null, merge: null}
