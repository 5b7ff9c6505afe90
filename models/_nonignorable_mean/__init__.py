"""The mean of a response missing not at random. The paper's equations are in `liu2022`."""
