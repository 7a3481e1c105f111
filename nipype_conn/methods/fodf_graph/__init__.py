"""Most probable paths through an fODF-weighted graph (Paquette, Eichner and Anwander)."""
