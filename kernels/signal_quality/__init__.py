"""Once per second: assess the electrodes and classify the waveform, independently of beats."""
