"""The forward filter and its kin, and the tables of the chains that they run on."""
