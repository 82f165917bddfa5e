name: boulle
