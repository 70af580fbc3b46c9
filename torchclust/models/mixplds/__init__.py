"""mixPLDS (Buesing, Machado, Cunningham and Paninski, 2014): groups within one linear dynamical system."""
