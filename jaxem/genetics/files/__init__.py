"""Reading what geneticists have on disk: PLINK sets and association results."""
