"""Stage 4: each beat's T² and SPE, and the trends of the QRS, ST, QTc and HRV."""
